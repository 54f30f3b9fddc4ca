"""The PyTorch solver for sharp problems: Newton's method on the dual, in float64, while raising γ.

With the rows fitted, the dual is a concave function of the column potentials. Its gradient is what
the columns lack, and its Hessian is minus the Laplacian of `laplacian.py`.
"""

import math

import torch
from torch import Tensor

from ddn_apps.layers.transport import laplacian
from ddn_apps.layers.transport.laplacian import RIDGE, TINY
from ddn_apps.layers.transport.problem import LOOSE, Estimate, Problem, least, marginal_error

FIRST_SPAN = 64.0  # a cold start lowers γ until γM spans no more than this,
GROWTH = 4.0  # and then raises it by this factor at a time
STAGE_LIMIT = 60  # steps at one γ; more are needed only if no plan is feasible
MASS_ROUNDING = 1.2e-16  # for each row that a column sums; masses that close are equal

# A step's size is the most that it changes the logarithm of an entry against another in its row.
SHORT = 0.8  # a step this short shows that γ can be raised
TRUST_RADIUS = 8.0  # a longer one is cut down to this
LENGTHS = (1.0, 1.5, 0.5, 0.2)  # the multiples that the search tries; the last always ascends


def newton(
    problem: Problem, beta: Tensor, warm: Tensor, reach: float, tol: float, max_iter: int
) -> Estimate:
    """Step until the marginals are met and the potentials have settled too.

    Near a permutation the first comes long before the second, and the gradient needs both. Samples
    that are `warm (b,)` start from `beta`, and others from a γ that suits all γM within `reach`.
    """
    dual = _Dual(problem, beta, warm[:, None, None], reach)
    negligible = max(10 * math.sqrt(tol), 1e-3)  # the step after it would be about its square
    last_size = torch.full_like(dual.sharpness, math.inf).masked_fill_(warm[:, None, None], 1.0)
    age, settled = torch.zeros_like(last_size), torch.zeros_like(last_size, dtype=torch.bool)
    steps, any_rising = 0, True

    while steps < max_iter:
        residual = dual.residual()
        met = residual.abs().sum(2, keepdim=True) <= dual.total * (0.9 * tol)
        done = (met & settled) | (age > STAGE_LIMIT)
        if any_rising:
            rising = dual.sharpness < 1
            done, any_rising = done & ~rising, bool(rising.any())
        if not any_rising and done.all():
            break
        size = dual.step(residual, last_size > TRUST_RADIUS, done)
        steps, age = steps + 1, age + 1
        # Short steps shrink fast, unless all that is left is a link as weak as the ridge.
        crawling = (size < SHORT / 3) & (size > 0.7 * last_size)
        settled, last_size = settled.where(done, crawling | (size < negligible)), size
        if any_rising:
            ready = ((size < SHORT) | (age >= STAGE_LIMIT)) & rising
            dual.sharpen(torch.where(ready, dual.sharpness * GROWTH, dual.sharpness))
            settled &= ~ready
            last_size.masked_fill_(ready, 1.0), age.masked_fill_(ready, 0.0)
    else:
        dual.sharpen(torch.ones_like(dual.sharpness))
    return dual.finish(steps, settled)


class _Dual:
    """The iterate β = b − log c, at a share of γ called `sharpness`. Scalars are `(b, 1, 1)`."""

    def __init__(self, problem: Problem, beta: Tensor, warm: Tensor, reach: float) -> None:
        self.problem, cost = problem, problem.cost.double()
        lowest = least(cost, 2)
        self.offsets, self.scores = -problem.gamma * lowest.mT, (lowest - cost).mul_(problem.gamma)
        self.allowed = cost < math.inf
        self.r, self.c = problem.r * self.allowed.any(2)[:, None], problem.c
        if problem.softness is not None:  # then a column with no pair need not be served
            self.c = self.c * self.allowed.any(1, keepdim=True)
        self.log_c = self.c.log().nan_to_num_(neginf=0.0)
        self.rows, self.target, self.total = self.r, self.c, self.c.sum(2, keepdim=True)
        self.rounding = MASS_ROUNDING * max(16, cost.shape[1] / cost.shape[2])
        self.lengths = cost.new_tensor(LENGTHS)[:, None]

        span = torch.threshold(self.scores, -reach, 0.0).amin((1, 2), keepdim=True).abs_()
        stages = (span / FIRST_SPAN).log_().div_(math.log(GROWTH)).ceil_().relu_()
        self.sharpness = GROWTH ** -stages.masked_fill_(warm, 0.0)
        self.beta = torch.where(warm, beta, 0.0).nan_to_num_(0.0, 0.0, 0.0)
        self.sharpen(self.sharpness)

    def sharpen(self, sharpness: Tensor) -> None:
        sharpness = sharpness.clamp(max=1.0)
        self.beta, self.sharpness = self.beta * (sharpness / self.sharpness), sharpness
        # Steps are added to this, and so keep digits that a large β would round away.
        self.exponent = torch.addcmul(self.beta + self.log_c, self.scores, sharpness)

    def residual(self) -> Tensor:
        """What the columns lack, exact even where it is far below the rounding error in c.

        First each row goes whole to its heaviest column, which near a permutation leaves exactly
        nothing. Then the small flows that remain are counted on their own.
        """
        if self.problem.softness is not None:
            self._rescale()
        self._fit_rows()
        unmet = self.target.scatter_add(2, self.heaviest.mT, -self.rows)
        unmet.masked_fill_(unmet.abs() < self.rounding * self.target, 0.0)
        flows = self.shares.scatter(2, self.heaviest, 0.0)
        flows.scatter_(2, self.heaviest, flows.sum(2, keepdim=True).neg_())
        return unmet.baddbmm_(self.rows, flows, alpha=-1)

    def step(self, residual: Tensor, damped: Tensor, done: Tensor) -> Tensor:
        """Take one Newton step, of the best length, and return its full size."""
        links = laplacian.column_links(self.shares * self.rows.mT, self.shares)
        diagonal = links.sum(1, keepdim=True).mul_(1 + RIDGE).add_(self._ground())
        # Far from the answer, this damping holds each potential within the radius by itself, so
        # that one weakly linked column does not shorten the step for all the others.
        diagonal.addcmul_(residual.abs(), damped + RIDGE, value=1 / TRUST_RADIUS)
        step = laplacian.solve_laplacian_(links, diagonal, residual)
        mean = (step * self.target).sum(2, keepdim=True).div_(self.total + TINY)
        step = step.sub_(mean).masked_fill_(self.c == 0, 0.0)
        size = step.amax(2, keepdim=True) - step.amin(2, keepdim=True)
        shift = None  # of all the potentials together, which matters only to a soft marginal
        if self.problem.softness is not None:
            step, shift = step / self.tau, mean.where(self.stiffness > 0, 0.0) / self.tau
            size = size / self.tau * self.sigma.clamp(min=1.0) + self.stiffness * shift.abs()

        length = ~done
        if size.amax() > SHORT:
            length = self._search(step, shift, (TRUST_RADIUS / size).clamp_(max=1.0) * length, size)
        self._move((step if shift is None else step + shift) * length)
        return torch.maximum(size, damped)  # damping hides the weak links, so it proves nothing

    def _search(self, step: Tensor, shift: Tensor | None, length: Tensor, size: Tensor) -> Tensor:
        """The best multiple of `length`. The dual's loss takes one product with the plan."""
        lengths = length * self.lengths
        growth = torch.bmm((step * lengths).expm1_(), self.shares.mT).log1p_()
        if shift is None:
            loss = torch.bmm(growth, self.rows.mT)
        else:
            loss = torch.bmm(_bent(growth + shift * lengths, self.kappa), self.rows.mT)
            loss += torch.bmm(_bent(-(step + shift) * lengths, self.sigma), self.target.mT)
        loss[:, :1].sub_(self.total, alpha=1e-14)  # differences below this are rounding error
        best = loss.nan_to_num_(math.inf, math.inf, math.inf).argmin(1, keepdim=True)
        return lengths.gather(1, best.mul_(size > SHORT))

    def finish(self, steps: int, settled: Tensor) -> Estimate:
        self._fit_rows()
        tau = 1.0 if self.problem.softness is None else self.tau
        a, b = self.r.log() - tau * self._log_totals(), self.beta + self.c.log()
        plan = self.shares * self.rows.mT
        loose = laplacian.is_loose(plan, self.shares, self.allowed, self._ground())
        loose |= ~settled.flatten()
        error = marginal_error(self.problem, self.rows, plan.sum(1, keepdim=True), a, b)
        return Estimate(plan, a, b, error, loose.to(torch.uint8) * LOOSE, steps)

    def _move(self, step: Tensor) -> None:
        self.beta += step
        self.exponent += step

    def _fit_rows(self) -> None:
        largest, self.heaviest = self.exponent.max(2, keepdim=True)
        self.exponent -= largest.nan_to_num_(neginf=0.0)
        self.shares = self.exponent.exp()
        self.sums = self.shares.sum(2, keepdim=True).clamp_(min=1.0)
        self.shares /= self.sums
        if self.problem.softness is not None:
            row_softness, self.sigma = (self.problem.softness / self.sharpness).split(1, 2)
            self.tau, self.kappa = 1 / (1 + row_softness), row_softness / (1 + row_softness)
            self.stiffness = self.kappa + self.sigma
            self.log_rows = self.r.log() + self.kappa * self._log_totals()
            self.log_target = self.c.log() - self.sigma * self.beta
            self.rows, self.target = self.log_rows.exp(), self.log_target.exp()
            self.total = self.target.sum(2, keepdim=True)

    def _log_totals(self) -> Tensor:
        """log Σⱼ exp(bⱼ − γMᵢⱼ) `(b, 1, m)`, and some finite number for a row with no pair."""
        score = self.scores.gather(2, self.heaviest).nan_to_num_(neginf=0.0).mT + self.offsets
        b = (self.beta + self.log_c).gather(2, self.heaviest.mT)
        return self.sharpness * score + b + self.sums.log().mT

    def _ground(self) -> Tensor | float:
        """What soft marginals add to the Laplacian's diagonal."""
        if self.problem.softness is None:
            return TINY
        held = torch.bmm(self.rows, self.shares)
        return torch.addcmul(self.kappa * held, self.sigma, self.target).div_(self.tau).add_(TINY)

    def _rescale(self) -> None:
        """Soft masses span too many orders for Newton alone, so fit those that are far off."""
        self._fit_rows()
        log_held = (self.exponent + (self.log_rows.mT - self.sums.log())).logsumexp(1, keepdim=True)
        gap = self.log_target.logsumexp(2, keepdim=True) - log_held.logsumexp(2, keepdim=True)
        change = self.log_target - log_held - gap
        change = change.where(change.abs() > 0.1, 0.0) / (1 + self.sigma)
        shift = gap.where(gap.abs() > 0.1, 0.0) / self.stiffness
        self._move(change.nan_to_num_(0.0, 0.0, 0.0) + shift.nan_to_num_(0.0, 0.0, 0.0))


def _bent(x: Tensor, softness: Tensor) -> Tensor:
    """(exp(σx) − 1) / σ, which is x for σ = 0."""
    softness = softness.clamp(min=TINY)
    return (softness * x).expm1_() / softness
