"""A batch of problems: as the caller gave it, and as the mathematics has it.

The plan is P = exp(aᵢ + bⱼ − γMᵢⱼ). The `potentials (b, m + n)` are a and then b, in float64, and
−inf in the padding. A side's softness is σ = 1/γρ, and zero if its marginal is a constraint. The
rows sum to r·exp(−σα), where α = a − log r, and the columns likewise.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# What a solver says about each plan. The kernels use the same numbers.
SHARP = 0
WELL_CONDITIONED = 1  # exact and well conditioned in the precision of the cost
LOOSE = 2  # sharp, in groups of points that float64 cannot place against one another
UNJUDGED = 3  # the result of a fixed number of iterations


class Arguments(NamedTuple):
    """`cost (b, m, n)`, with `gamma (b,)`, `rho (b, 2)`, `r (b, m)` and `c (b, n)` in float64.

    Without `rho` the problem is balanced, and masses that are None are uniform. With `dustbins`,
    those are the cost's last row and column, and `r` and `c` are masks for the other points.
    """

    cost: Tensor
    gamma: Tensor
    rho: Tensor | None
    r: Tensor | None
    c: Tensor | None
    dustbins: bool

    def with_cost(self, cost: Tensor) -> "Arguments":
        """Like `_replace`, which torch 2.7 cannot compile."""
        return Arguments(cost, self.gamma, self.rho, self.r, self.c, self.dustbins)

    def select(self, samples: Tensor) -> "Arguments":
        return Arguments._make(x[samples] if isinstance(x, Tensor) else x for x in self)


class Stopping(NamedTuple):
    tol: float
    max_iter: int


class Solved(NamedTuple):
    """The plan or its logarithm as `out`, each sample's status, and a summary of those.

    `missed` and `loose` are False only if no sample missed its tolerance, or is LOOSE.
    """

    out: Tensor
    potentials: Tensor
    error: Tensor
    converged: Tensor
    kind: Tensor
    iterations: int
    missed: bool
    loose: bool


class Problem(NamedTuple):
    """`cost (b, m, n)` is +inf in the padding. The rest is float64, with three axes.

    The masses are `r (b, 1, m)` and `c (b, 1, n)`, because `vector @ matrix` is the fastest batched
    product. `softness (b, 1, 2)` is None if the problem is balanced.
    """

    cost: Tensor
    gamma: Tensor
    r: Tensor
    c: Tensor
    softness: Tensor | None

    def select(self, samples: Tensor) -> "Problem":
        return Problem._make(None if x is None else x[samples] for x in self)

    def transpose(self) -> "Problem":
        softness = None if self.softness is None else self.softness.flip(2)
        return Problem(self.cost.mT, self.gamma, self.c, self.r, softness)


class Estimate(NamedTuple):
    """A solver's answer, with potentials `a (b, 1, m)` and `b (b, 1, n)`, and `error (b,)`."""

    plan: Tensor
    a: Tensor
    b: Tensor
    error: Tensor
    kind: Tensor
    iterations: int

    def patch(self, samples: Tensor, better: "Estimate") -> "Estimate":
        """Overwrite the given samples in place, with the result of further iterations."""
        for field, part in zip(self[:5], better[:5], strict=True):
            field[samples] = part.to(field.dtype)
        return self._replace(iterations=self.iterations + better.iterations)


def masses(given: Arguments) -> tuple[Tensor, Tensor]:
    """The marginals `(b, m)` and `(b, n)`, as differentiable functions of the given masses."""
    batch, m, n = given.cost.shape
    extra = int(given.dustbins)
    r, c = (
        given.gamma.new_full((batch, size), 1 if extra else 1 / max(size, 1)) if x is None else x
        for x, size in ((given.r, m - extra), (given.c, n - extra))
    )
    if given.dustbins:  # each has room for all the points of the other set
        return torch.cat([r, c.sum(1, True)], 1), torch.cat([c, r.sum(1, True)], 1)
    if given.rho is not None or (given.r is None and given.c is None):
        return r, c
    r_total, c_total = r.sum(1, True), c.sum(1, True)
    empty = (r_total == 0) | (c_total == 0)
    return r / r_total.masked_fill(empty, math.inf), c / c_total.masked_fill(empty, math.inf)


def softness(given: Arguments) -> Tensor | None:
    """σ `(b, 2)`, for the rows and for the columns."""
    return None if given.rho is None else given.rho.reciprocal() / given.gamma[:, None]


def pose(given: Arguments) -> Problem:
    r, c = (x[:, None] for x in masses(given))
    cost, sigma = given.cost, softness(given)
    if given.r is not None or given.c is not None:
        cost = cost.masked_fill((r.mT == 0) | (c == 0), math.inf)
    return Problem(
        cost, given.gamma[:, None, None], r, c, None if sigma is None else sigma[:, None]
    )


def log_plan(cost: Tensor, gamma: Tensor, potentials: Tensor) -> Tensor:
    """aᵢ + bⱼ − γMᵢⱼ in float64, differentiably, whatever the padding holds."""
    a, b = potentials[:, : cost.shape[1], None], potentials[:, None, cost.shape[1] :]
    barred = (cost == math.inf) | (a == -math.inf) | (b == -math.inf)
    scores = gamma[:, None, None] * cost.masked_fill(barred, 0.0)
    return (a - scores + b).masked_fill(barred, -math.inf)


def gibbs_kernel(cost: Tensor, gamma: Tensor, a: Tensor, b: Tensor | None = None) -> Tensor:
    """exp(aᵢ + bⱼ − γMᵢⱼ), in the precision of `cost`."""
    # Subtracting before scaling keeps the digits of costs that share a large offset.
    exponent = ((a / gamma).to(cost.dtype).mT - cost).mul_(gamma.to(cost.dtype))
    return (exponent if b is None else exponent.add_(b.to(cost.dtype))).exp_()


def least(cost: Tensor, axis: int) -> Tensor:
    """The least cost along `axis`, or zero where all the pairs are forbidden."""
    lowest = cost.amin(axis, keepdim=True)
    return lowest.masked_fill(lowest == math.inf, 0.0)


def reciprocal(mass: Tensor) -> Tensor:
    """1 / mass, and zero in the padding."""
    return mass.reciprocal().nan_to_num_(posinf=0.0)


def marginal_error(problem: Problem, rows: Tensor, columns: Tensor, *potentials: Tensor) -> Tensor:
    """The L1 error `(b,)` of a plan's row and column sums together, as a share of its mass.

    Only a soft marginal needs the `potentials`, a and b.
    """
    r, c, total = problem.r, problem.c, problem.r.sum((1, 2))
    if problem.softness is not None:
        r, c = (
            # A soft side lets a point with no allowed pair keep its mass.
            x * (sigma * (x.log() - y)).exp().where(y > -math.inf, (sigma == 0).to(x.dtype))
            for x, y, sigma in zip((r, c), potentials, problem.softness.split(1, 2), strict=True)
        )
        total = torch.maximum(r.sum((1, 2)), c.sum((1, 2)))
    return torch.cat([rows - r, columns - c], 2).abs().sum((1, 2)) / (total + 1e-240)
