"""What the solvers and the backward pass share: a batch of problems, and an estimate of its plans.

Vectors have shape `(b, 1, k)`, because `vector @ matrix` is the fastest batched product.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Kernels are built in base two: on some CPUs `exp` is several times slower than `exp2`.
LOG2_E = 1 / math.log(2)

# Smaller kernel entries become zero: their products would be denormal, which slows a CPU tenfold.
FLUSH = {torch.float32: 2.0**-75, torch.float64: 2.0**-480}

# Up to this many points on the smaller side, a factorisation costs as little as a few sweeps.
SMALL = 64


class Problem(NamedTuple):
    """`cost (b, m, n)` is +inf in the padding; the rest is float64.

    `r (b, 1, m)` and `c (b, 1, n)` each sum to one, or are both zero. `gamma` is `(b, 1, 1)`.
    """

    cost: Tensor
    r: Tensor
    c: Tensor
    gamma: Tensor

    def select(self, samples: Tensor | slice) -> "Problem":
        return Problem(*(field[samples] for field in self))

    def transpose(self) -> "Problem":
        return Problem(self.cost.mT, self.c, self.r, self.gamma)


class Estimate(NamedTuple):
    """A solver's answer: `plan = exp(aᵢ + bⱼ − γMᵢⱼ)`, for float64 potentials, −inf in padding.

    `error (b,)` is the L1 error in the marginals. `mild (b,)` marks the plans that are exact and
    well conditioned in the precision of the cost.
    """

    plan: Tensor
    a: Tensor
    b: Tensor
    error: Tensor
    mild: Tensor
    iterations: int

    def patch(self, samples: Tensor, better: "Estimate") -> "Estimate":
        """Overwrite the given samples, in place."""
        for name in ("plan", "a", "b", "error", "mild"):
            field = getattr(self, name)
            field[samples] = getattr(better, name).to(field.dtype)
        return self


def gibbs_kernel(
    cost: Tensor, gamma: Tensor, a: Tensor, b: Tensor | None = None, out: Tensor | None = None
) -> Tensor:
    """exp(aᵢ + bⱼ − γMᵢⱼ), in the precision of `cost`."""
    # Subtracting before scaling keeps the digits of costs that share a large offset.
    exponent = torch.sub((a / gamma).to(cost.dtype).mT, cost, out=out)
    slope = (gamma * LOG2_E).to(cost.dtype)
    if b is None:
        exponent.mul_(slope)
    else:
        torch.addcmul((b * LOG2_E).to(cost.dtype), exponent, slope, out=exponent)
    return torch.threshold_(exponent.exp2_(), FLUSH[cost.dtype], 0.0)


def row_minima(cost: Tensor) -> Tensor:
    """The least cost `(b, m, 1)` in each row, or zero where all its pairs are forbidden."""
    return cost.amin(2, keepdim=True).nan_to_num_(posinf=0.0)


def reciprocal(mass: Tensor) -> Tensor:
    """1 / mass, and zero in the padding."""
    return mass.reciprocal().nan_to_num_(posinf=0.0)


def marginal_error(rows: Tensor, columns: Tensor, r: Tensor, c: Tensor) -> Tensor:
    """The L1 error `(b,)` of a plan's row and column sums together."""
    return torch.cat([rows - r, columns - c], 2).abs_().sum((1, 2))


def groups(cost: Tensor) -> list[slice]:
    """Split the batch so that temporaries stay small and, on a CPU, in its cache."""
    batch, m, n = cost.shape
    entries = 2**21 if cost.device.type == "cpu" else 2**26
    size = max(entries // (m * n), min(torch.get_num_threads(), 4))
    return [slice(start, start + size) for start in range(0, batch, size)]
