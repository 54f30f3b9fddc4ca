"""The solver for sharp problems: Newton's method on the dual, in float64, while raising γ.

With the rows normalised, the dual is a concave function of the column potentials b. Its gradient
is c − Pᵀ1, and its Hessian is minus the Laplacian of `laplacian.py`.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ddn_apps.layers.transport.laplacian import (
    RIDGE,
    column_links,
    row_shares_,
    solve_laplacian_,
    zero_row_sums_,
)
from ddn_apps.layers.transport.problem import (
    LOG2_E,
    Estimate,
    Problem,
    marginal_error,
    row_minima,
)

FIRST_SPAN = 64.0  # a cold start lowers γ until γM spans no more than this,
GROWTH = 4.0  # and then raises it by this factor at a time
STAGE_LIMIT = 60  # steps at one γ; more are needed only if no plan is feasible
COLD_START_STEPS = 30  # what raising γ from a low value may take
NEAR_REACH = 1e8  # a larger γM probably stands for a forbidden pair, and is left out of the span
FAR_REACH = 1e12  # the same on a second attempt; beyond it, float64 rounding shows in the plan
WORTH_DROPPING = 2048  # entries of finished samples that cost more to carry than to leave behind
MASS_ROUNDING = 2e-15  # masses that agree this closely are equal

# A step's size is the most that it changes the logarithm of an entry against another in its row.
SHORT = 0.8  # a step this short needs no line search, and shows that γ can be raised
TRUST_RADIUS = 8.0  # a longer one is cut down to this
LENGTHS = (1.0, 1.5, 0.5, 0.2)  # the multiples that the search tries; the last always ascends


@dataclass
class _Iterate:
    """The samples still at work. Matrices are in base two, and scalars are `(b, 1, 1)`."""

    samples: Tensor
    r: Tensor
    c: Tensor
    log_c: Tensor  # zero in the padding
    scores: Tensor  # −γM, less each row's maximum
    exponent: Tensor  # log P, less a constant in each row
    b: Tensor  # without log c, so that it grows in proportion to γ
    sharpness: Tensor  # the share of γ in use
    last_step: Tensor
    settled: Tensor
    age: Tensor  # steps at this sharpness

    def select(self, keep: Tensor) -> "_Iterate":
        return _Iterate(*(field.index_select(0, keep) for field in vars(self).values()))

    def sharpen(self, ready: Tensor, factor: float) -> None:
        raised = torch.where(ready, (self.sharpness * factor).clamp_(max=1.0), self.sharpness)
        self.b = _centred(self.b, self.c).mul_(raised / self.sharpness)
        self.sharpness = raised
        torch.addcmul((self.b + self.log_c) * LOG2_E, self.scores, raised, out=self.exponent)
        self.last_step.masked_fill_(ready, 1.0)
        self.settled &= ~ready
        self.age.masked_fill_(ready, 0.0)


def newton(problem: Problem, start: Tensor, warm: Tensor, tol: float, max_iter: int) -> Estimate:
    """Solve from the potentials `start (b, 1, n)` where `warm (b,)`, and from a low γ elsewhere.

    Short steps never arrive if mass must cross a pair far dearer than those in use at the start,
    as with tied costs. Those samples start again, from a γ low enough for all their pairs.
    """
    first = _attempt(problem, start, warm, NEAR_REACH, tol, max_iter)
    steps_left = max_iter - first.iterations
    failed = (first.error > tol).nonzero()[:, 0]
    if len(failed) == 0 or steps_left < COLD_START_STEPS:
        return first
    cold = torch.zeros_like(failed, dtype=torch.bool)
    second = _attempt(problem.select(failed), start[failed], cold, FAR_REACH, tol, steps_left)
    return first.patch(failed, second)._replace(iterations=first.iterations + second.iterations)


def _attempt(
    problem: Problem, start: Tensor, warm: Tensor, reach: float, tol: float, max_iter: int
) -> Estimate:
    """Step until the marginals are met and the potentials have settled too.

    Near a permutation the first comes long before the second, and the gradient needs both.
    """
    _, r, c, gamma = problem
    cost = problem.cost.double()
    lowest = row_minima(cost)
    scores = (lowest - cost).mul_(gamma * LOG2_E)
    state = _first_iterate(scores, r, c, start, warm[:, None, None], reach)
    exponent, b = torch.empty_like(scores), torch.empty_like(c)
    lengths = c.new_tensor(LENGTHS)[:, None]
    negligible = max(10 * math.sqrt(tol), 1e-3)  # the step after it would be about its square
    steps, rising = 0, bool((state.sharpness < 1).any())

    while steps < max_iter:
        shares, heaviest, _, _ = row_shares_(state.exponent)
        residual = _residual(shares, heaviest, state.r, state.c)
        met = residual.abs().sum(2, keepdim=True) <= 0.9 * tol
        done = (met & state.settled) | (state.age > STAGE_LIMIT)
        done &= state.sharpness == 1
        finished = int(done.count_nonzero())
        if finished == len(done):
            break
        if 4 * finished >= len(done) and finished * shares[0].numel() >= WORTH_DROPPING:
            exponent[state.samples], b[state.samples] = state.exponent, state.b
            keep = (~done).nonzero()[:, 0]
            state, shares, residual = state.select(keep), shares[keep], residual[keep]

        _step(state, shares, residual, lengths, negligible)
        steps += 1
        if rising:
            ready = (state.last_step < SHORT) | (state.age >= STAGE_LIMIT)
            state.sharpen(ready & (state.sharpness < 1), GROWTH)
            rising = bool((state.sharpness < 1).any())

    if rising:
        state.sharpen(state.sharpness < 1, math.inf)
    exponent[state.samples], b[state.samples] = state.exponent, state.b
    b += c.log()
    shares, _, _, totals = row_shares_(exponent)
    largest = scores.div_(LOG2_E).add_(b).amax(2, keepdim=True)
    a = (r.log() + (gamma * lowest - largest - totals.log()).mT).nan_to_num_(*[-math.inf] * 3)
    plan = shares.mul_(r.mT)
    error = marginal_error(plan.sum(2).unsqueeze(1), plan.sum(1, keepdim=True), r, c)
    return Estimate(plan, a, b, error, torch.zeros_like(warm), steps)


def _first_iterate(
    scores: Tensor, r: Tensor, c: Tensor, start: Tensor, warm: Tensor, reach: float
) -> _Iterate:
    log_c = c.log().nan_to_num_(neginf=0.0)
    span = torch.threshold(scores, -reach * LOG2_E, 0.0).amin((1, 2), keepdim=True).abs_()
    stages = (span / (FIRST_SPAN * LOG2_E)).log_().div_(math.log(GROWTH)).ceil_().relu_()
    sharpness = GROWTH ** -stages.masked_fill_(warm, 0.0)
    b = torch.where(warm, start - log_c, 0.0).nan_to_num_(0.0, 0.0, 0.0)
    exponent = torch.addcmul((b + log_c) * LOG2_E, scores, sharpness)
    samples = torch.arange(len(b), device=b.device)
    last_step = torch.full_like(span, torch.inf).masked_fill_(warm, 1.0)
    settled, age = torch.zeros_like(warm), torch.zeros_like(span)
    return _Iterate(samples, r, c, log_c, scores, exponent, b, sharpness, last_step, settled, age)


def _residual(shares: Tensor, heaviest: Tensor, r: Tensor, c: Tensor) -> Tensor:
    """c − Pᵀ1, exact even where it is far below the rounding error in c.

    First each row goes whole to its heaviest column, which near a permutation leaves exactly
    nothing. Then the small flows that remain are counted on their own.
    """
    unmet = c - torch.zeros_like(c).scatter_add_(2, heaviest.mT, r)
    unmet.masked_fill_(unmet.abs() < MASS_ROUNDING * c, 0.0)
    return unmet.sub_(torch.bmm(r, zero_row_sums_(shares.clone(), heaviest)))


def _step(
    state: _Iterate, shares: Tensor, residual: Tensor, lengths: Tensor, negligible: float
) -> None:
    """Take one Newton step, of the best among `lengths (k, 1)`."""
    links = column_links(shares * state.r.mT, shares)
    diagonal = links.sum(1, keepdim=True).mul_(1 + RIDGE)
    # Far from the answer, this damping holds each potential within the radius by itself, so that
    # one weakly linked column does not shorten the step for all the others.
    damped = state.last_step > TRUST_RADIUS
    diagonal.addcmul_(residual.abs(), damped + RIDGE, value=1 / TRUST_RADIUS)
    step = _centred(solve_laplacian_(links, diagonal, residual), state.c)
    size = step.amax(2, keepdim=True) - step.amin(2, keepdim=True)
    step *= (TRUST_RADIUS / size).clamp_(max=1.0)

    if size.amax() > SHORT:
        # The dual's loss at each length takes one product with the current plan.
        growth = torch.bmm((step * lengths).expm1_(), shares.mT).log1p_()
        loss = torch.bmm(growth, state.r.mT).nan_to_num_(math.inf, math.inf, math.inf)
        loss[:, 0] -= 1e-14  # differences below this are rounding error
        step *= lengths[loss.argmin(1)]

    state.b += step
    state.exponent.add_(step, alpha=LOG2_E)
    state.age += 1
    size = torch.maximum(size, damped)  # damping hides the weak links, so it proves nothing
    # Short steps shrink fast, unless all that is left is a link as weak as the ridge.
    crawling = (size < SHORT / 3) & (size > 0.7 * state.last_step)
    state.settled, state.last_step = crawling | (size < negligible), size


def _centred(potentials: Tensor, c: Tensor) -> Tensor:
    """Remove the constant that the plan does not depend on."""
    return potentials - (potentials * c).sum(2, keepdim=True)
