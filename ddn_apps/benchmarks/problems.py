"""Generated inputs, the same on every run and device."""

from typing import NamedTuple

import torch
from torch import Tensor

OUTLIER_SHARE = 0.2
OUTLIER_SCALE = 10.0


class Sets(NamedTuple):
    """`b` sets of `n` points with `m` channels: normal noise, a fifth of it ten times as wide."""

    b: int
    m: int
    n: int

    def __str__(self) -> str:
        return f"({self.b}, {self.m}, {self.n})"

    def generate(self, device: torch.device) -> Tensor:
        x = torch.randn(self.b, self.m, self.n, generator=torch.Generator().manual_seed(1))
        x[..., : round(OUTLIER_SHARE * self.n)] *= OUTLIER_SCALE
        return x.to(device).requires_grad_()


class Costs(NamedTuple):
    """`b` square matrices: squared distances of points in the unit square, or uniform noise."""

    b: int
    n: int
    gamma: float
    distances: bool = True

    def __str__(self) -> str:
        kind = "distances" if self.distances else "random"
        return f"{self.b} × {self.n}² {kind}, γ={self.gamma:g}"

    def generate(self, device: torch.device) -> Tensor:
        generator = torch.Generator().manual_seed(1)
        if self.distances:
            sources, targets = torch.rand(2, self.b, self.n, 2, generator=generator)
            cost = torch.cdist(sources.double(), targets.double()).square().float()
        else:
            cost = torch.rand(self.b, self.n, self.n, generator=generator)
        return cost.to(device).requires_grad_()


def marginal_error(plan: Tensor) -> float:
    """The worst sample's L1 distance from uniform marginals, for plans `(b, m, n)`."""
    rows, columns = (plan.detach().sum(axis, dtype=torch.float64) for axis in (2, 1))
    errors = [(sums - 1 / sums.shape[1]).abs().sum(1) for sums in (rows, columns)]
    return float((errors[0] + errors[1]).max())
