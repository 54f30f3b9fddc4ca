"""The contenders for one transport workload."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ddn_apps.benchmarks import peers, pot
from ddn_apps.benchmarks.trials import Contender, Layer, noise_like
from ddn_apps.benchmarks.workloads import Workload, marginal_error
from ddn_apps.layers import OptimalTransport, PartialAssignment

PAPER_METHODS = ("unrolled", "full", "block", "approx")
DEFAULT_TOLERANCE = 1e-5


class Entrants:
    """Makes contenders that share one cost, one loss and, if `compare`, one float64 reference."""

    def __init__(
        self,
        workload: Workload,
        device: torch.device,
        *,
        dtype: torch.dtype = torch.float32,
        compare: bool = True,
    ) -> None:
        self.workload = workload
        self.cost = workload.generate(device, dtype)
        self.exact = self._module().double() if compare else None

    def ours(self, **options: Any) -> Contender:
        return self._contender(self._module(**options))

    def paper_methods(self, sweeps: int) -> dict[str, Contender]:
        """They run the same plain sweeps, and so differ in the backward pass alone."""
        return {
            name: replace(self.ours(backward=name, tol=0, max_iter=sweeps), pytorch_path=True)
            for name in PAPER_METHODS
        }

    def dual_softmax(self) -> Contender:
        layer = partial(peers.dual_softmax, gamma=self.workload.gamma)
        return Contender(layer, self.cost, incoming=self._incoming)

    def loop(self, iterations: int) -> Contender:
        layer = partial(peers.sinkhorn_loop, workload=self.workload, iterations=iterations)
        return self._contender(layer, f"{iterations} sweeps")

    def pot(self, sweeps: int | None = None, **options: Any) -> Contender:
        layer = partial(pot.plan, workload=self.workload, sweeps=sweeps, **options)
        return self._contender(layer, "" if sweeps is None else f"{sweeps} sweeps")

    def fewest_pot_sweeps(self) -> int:
        """How many bring it within our default tolerance."""

        def is_enough(sweeps: int) -> bool:
            return self._error(pot.plan(self.cost, self.workload, sweeps)) <= DEFAULT_TOLERANCE

        return pot.fewest_sweeps(is_enough)

    def _module(self, **options: Any) -> nn.Module:
        gamma, dustbin, log = self.workload.gamma, self.workload.dustbin, self.workload.matched > 0
        if dustbin is None:
            return OptimalTransport(gamma, log=log, **options)
        return PartialAssignment(gamma, dustbin=dustbin, log=log, **options).to(self.cost.device)

    def _contender(self, layer: Layer, note: str = "") -> Contender:
        return Contender(layer, self.cost, self.exact, self._error, note, self._incoming)

    def _incoming(self, output: Tensor) -> Tensor:
        if not self.workload.matched:
            return noise_like(output)
        gradient = output.new_zeros(output.shape)
        gradient.diagonal(dim1=1, dim2=2)[:, : self.workload.matched] = -1
        return gradient

    def _error(self, output: Tensor) -> float:
        plan = output.exp() if self.workload.matched else output
        return marginal_error(plan, *self.workload.masses(plan.new_empty(0, dtype=torch.float64)))
