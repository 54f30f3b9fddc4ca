"""Robust vector pooling as a module."""

import warnings

import torch
from torch import Tensor, nn

from ddn_apps.layers import checks
from ddn_apps.layers.base import SolverLayer
from ddn_apps.layers.eager import never_compiled
from ddn_apps.layers.pooling import functional
from ddn_apps.layers.pooling.functional import PoolSolution
from ddn_apps.layers.pooling.node import Options
from ddn_apps.layers.pooling.penalties import Penalty
from ddn_apps.layers.pooling.spread import Replay, batch_spread, set_spreads
from ddn_apps.layers.precision import autocast_off, upcast

SCALES = ("absolute", "spread")


class RobustVectorPool(SolverLayer):
    """Pool `x (b, m, *)` to `(b, m)` with `robust_pool`, whose arguments it shares.

    Args:
        scale: `absolute` makes `alpha` a distance. `spread` multiplies it by the buffer `spread`,
            a running estimate of the typical distance from a point to its set's centre.
        learn_alpha: learn `alpha`, through the parameter `log_alpha`.
        keepdim: keep the pooled axes, with size 1.
        momentum: the share of each training batch in the running spread.
    """

    spread: Tensor

    def __init__(
        self,
        penalty: str | Penalty = "huber",
        alpha: float | Tensor = 1.0,
        *,
        scale: str = "absolute",
        learn_alpha: bool = False,
        keepdim: bool = False,
        channelwise: bool = False,
        momentum: float = 0.1,
        backward: str = "auto",
        tol: float | None = None,
        max_iter: int | None = None,
    ) -> None:
        super().__init__(backward, tol, max_iter)
        functional.checked_options(penalty, channelwise, backward, tol, max_iter)
        checks.check_name("scale", scale, SCALES)
        checks.check_positive("alpha", alpha)
        checks.check_positive("momentum", momentum)
        if momentum > 1:
            raise ValueError(f"momentum must be at most 1; got {momentum}")
        self.penalty = penalty
        self.scale = scale
        self.keepdim = keepdim
        self.channelwise = channelwise
        self.momentum = momentum
        self.fixed_alpha = None if learn_alpha else alpha
        self.log_alpha = None
        if learn_alpha:
            self.log_alpha = nn.Parameter(torch.as_tensor(alpha).detach().log())
        if scale == "spread":
            self.register_buffer("spread", torch.zeros(()))  # 0 until the first training batch
        self._replay = Replay()
        self._has_warned = False

    @property
    def alpha(self) -> float | Tensor:
        """The fixed or learned `alpha`, before any scaling by the spread."""
        if self.log_alpha is None:
            assert self.fixed_alpha is not None
            return self.fixed_alpha
        return upcast(self.log_alpha).clamp(-80, 80).exp()  # neither 0 nor inf in float32

    def forward(self, x: Tensor, weights: Tensor | None = None) -> Tensor:
        value = self.solve(x, weights).value
        return value.view(*value.shape, *[1] * (x.ndim - 2)) if self.keepdim else value

    @never_compiled
    def solve(self, x: Tensor, weights: Tensor | None = None) -> PoolSolution:
        """What `forward` does, with the influence of each point and the solver's verdict."""
        options = functional.checked_options(
            self.penalty, self.channelwise, self.backward, self.tol, self.max_iter
        )
        weights = functional.checked_weights(x, weights)
        if self.scale == "spread":
            solution = self._pool_by_spread(x, weights, options)
        else:
            solution = functional.pool(x, weights, self.alpha, options)
        self.last_converged, self.last_iterations = solution.converged, solution.iterations
        if not self._has_warned and functional.has_lone_point(solution, weights, options):
            self._has_warned = True
            warnings.warn(functional.SMALL_ALPHA, stacklevel=3)
        return solution

    def extra_repr(self) -> str:
        alpha = "learned" if self.log_alpha is not None else self.alpha
        channelwise = ", channelwise=True" if self.channelwise else ""
        return f"{self.penalty!r}, alpha={alpha}, scale={self.scale!r}{channelwise}"

    def _pool_by_spread(self, x: Tensor, weights: Tensor | None, options: Options) -> PoolSolution:
        """Pool with the spread from before this call, so that samples stay independent."""

        def pool(spread: Tensor) -> PoolSolution:
            spread = spread.nan_to_num(1.0).expand(len(x))  # with no spread, any alpha will do
            alpha = checks.positive_per_sample("alpha", self.alpha, spread) * spread
            return functional.pool(x, weights, alpha, options)

        running = upcast(self.spread).to(x.device, copy=True)
        if not self.training and running > 0:
            return pool(running)
        with torch.no_grad(), autocast_off(x.device):
            spreads = set_spreads(x.flatten(2), weights, self.channelwise)
        if not self.training:
            return pool(spreads)
        if (used := self._replay.recall(spreads)) is not None:
            return pool(used)

        seen = batch_spread(spreads)
        used = torch.where(running > 0, running, seen)
        solution = pool(used)  # first, so that refused input leaves the buffer alone
        self._replay.record(spreads, used)
        self.spread.copy_(torch.where(seen > 0, used + self.momentum * (seen - used), running))
        return solution
