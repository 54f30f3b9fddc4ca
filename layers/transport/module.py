"""Optimal transport as modules that return a tensor."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from ddn_apps.layers.base import SolverLayer
from ddn_apps.layers.checks import check_positive, describe
from ddn_apps.layers.eager import never_compiled
from ddn_apps.layers.transport.arguments import check_options
from ddn_apps.layers.transport.functional import optimal_transport, partial_assignment
from ddn_apps.layers.transport.solution import TransportSolution


class _TransportLayer(SolverLayer):
    """The sharpness, the solver's options and the choice of output."""

    def __init__(
        self,
        gamma: float = 1.0,
        *,
        learn_gamma: bool = False,
        log: bool = False,
        backward: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        check_positive("gamma", gamma)
        check_options(backward, tol, max_iter)
        super().__init__(backward, tol, max_iter)
        self.log = log
        self._fixed_gamma = float(gamma)
        # Learning the logarithm keeps γ positive.
        self.log_gamma = nn.Parameter(torch.tensor(math.log(gamma))) if learn_gamma else None

    @property
    def gamma(self) -> float | Tensor:
        """The sharpness in use. Assign a number to it to anneal it."""
        return self._fixed_gamma if self.log_gamma is None else self.log_gamma.double().exp()

    @gamma.setter
    def gamma(self, value: float) -> None:
        check_positive("gamma", value)
        self._fixed_gamma = float(value)
        if self.log_gamma is not None:
            nn.init.constant_(self.log_gamma, math.log(value))

    def extra_repr(self) -> str:
        with torch.no_grad():
            return f"gamma={float(self.gamma):g}, log={self.log}, backward={self.backward!r}"

    def _options(self) -> dict[str, Any]:
        names = ("gamma", "backward", "tol", "max_iter")
        return {name: getattr(self, name) for name in names}

    def _record(self, solution: TransportSolution) -> TransportSolution:
        self.last_converged, self.last_iterations = solution.converged, solution.iterations
        return solution

    def _output(self, solution: TransportSolution) -> Tensor:
        return solution.log_plan if self.log else solution.plan


class OptimalTransport(_TransportLayer):
    """`optimal_transport` as a module. It returns the plan or, with `log=True`, its logarithm."""

    def solve(
        self, cost: Tensor, r: Tensor | None = None, c: Tensor | None = None
    ) -> TransportSolution:
        """The whole solution, where `forward` gives one tensor."""
        return self._record(optimal_transport(cost, r, c, **self._options()))

    @never_compiled
    def forward(self, cost: Tensor, r: Tensor | None = None, c: Tensor | None = None) -> Tensor:
        return self._output(self.solve(cost, r, c))


class PartialAssignment(_TransportLayer):
    """`partial_assignment` as a module, which by default learns the dustbin's cost."""

    dustbin: Tensor

    def __init__(
        self,
        gamma: float = 1.0,
        *,
        dustbin: float = 1.0,
        learn_dustbin: bool = True,
        learn_gamma: bool = False,
        log: bool = False,
        backward: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(
            gamma, learn_gamma=learn_gamma, log=log, backward=backward, tol=tol, max_iter=max_iter
        )
        if not isinstance(dustbin, Real) or not math.isfinite(dustbin):
            raise ValueError(f"dustbin must be a finite number; got {describe(dustbin)}")
        value = torch.tensor(float(dustbin))
        if learn_dustbin:
            self.dustbin = nn.Parameter(value)
        else:
            self.register_buffer("dustbin", value)

    def solve(
        self, cost: Tensor, row_mask: Tensor | None = None, col_mask: Tensor | None = None
    ) -> TransportSolution:
        """The whole solution, where `forward` gives one tensor."""
        solution = partial_assignment(
            cost, self.dustbin, row_mask=row_mask, col_mask=col_mask, **self._options()
        )
        return self._record(solution)

    @never_compiled
    def forward(
        self, cost: Tensor, row_mask: Tensor | None = None, col_mask: Tensor | None = None
    ) -> Tensor:
        return self._output(self.solve(cost, row_mask, col_mask))
