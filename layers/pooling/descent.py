"""From a start to a local minimum: reweighted means, sped up where they crawl.

The step to the reweighted mean, Σ pᵢκ₁ᵢ(xᵢ − y) / Σ pᵢκ₁ᵢ, is the gradient step that always
descends. It shrinks the error by 1 − λ, where the *curvature* λ is that of H / Σ pᵢκ₁ᵢ. Sets with
little curvature switch to conjugate directions with a Newton step length. Every choice is made set
by set, so that a set's path does not depend on its neighbours.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ddn_apps.layers.pooling.sets import EVERY, Rows, Sets, dot, norm, rows_where

CRAWLING = 0.15  # a step this large, next to the one before, calls for acceleration
BACKTRACKS = 6


@dataclass
class Iterate:
    """Where the descent stands, for each set."""

    y: Tensor
    s: Tensor
    influence: Tensor
    radius: Tensor  # the mean distance to the points, weighted by influence
    step: Tensor  # to the reweighted mean
    length: Tensor  # of that step
    curvature: Tensor  # as last seen
    active: Tensor  # not yet within the tolerance
    crawling: Tensor
    direction: Tensor  # of the last accelerated move
    drift: Tensor  # how far y has moved since `s` was computed afresh

    def take(self, rows: Tensor) -> Self:
        return replace(self, **{name: value[rows] for name, value in vars(self).items()})

    def put(self, rows: Tensor, part: Self) -> Self:
        """A copy with `part` at `rows`."""
        parts = vars(part)
        merged = {name: old.index_copy(0, rows, parts[name]) for name, old in vars(self).items()}
        return replace(self, **merged)


def descend(
    sets: Sets, y: Tensor, *, tol: float, max_iter: int, accelerate: bool
) -> tuple[Iterate, int]:
    """Descend from `y`, and count the steps. Autograd can follow it unless it accelerates."""
    s, influence, radius = _look_from(sets, y)
    step = sets.combine(influence, y)
    ones = torch.ones_like(radius)
    at = Iterate(
        y, s, influence, radius, step, norm(step.detach()),
        curvature=ones, active=ones.bool(), crawling=~ones.bool(),
        direction=torch.zeros_like(y), drift=torch.zeros_like(ones),
    )  # fmt: skip
    accelerate = accelerate and sets.penalty.kappa_ratio(s[:1, :, :1]) is not None
    set_aside: list[tuple[Iterate, Tensor]] = []
    last_step = step

    for iteration in range(1, max_iter + 1):
        at.active = at.active & (at.length > _allowed_length(at, tol))
        remaining = int(at.active.sum())
        if remaining == 0 or iteration == max_iter:
            break
        if 2 * remaining <= len(at.y):
            rows = rows_where(at.active)
            set_aside.append((at, rows))
            sets, at, last_step = sets.take(rows), at.take(rows), last_step[rows]

        plain = at.active & ~at.crawling
        if torch.equal(plain, at.active):
            at.y = torch.addcmul(at.y, at.step, at.active)
            at.s, at.influence, at.radius = _look_from(sets, at.y)
        else:
            _move_conjugately(sets, at, last_step)

        last_step, last_length = at.step, at.length
        at.step = sets.combine(at.influence, at.y)
        at.length = norm(at.step.detach())
        rate = at.length / last_length
        at.curvature = torch.where(plain, 1 - rate, at.curvature)
        if accelerate:
            at.crawling = at.crawling | (rate > CRAWLING)

    for whole, rows in reversed(set_aside):
        at = whole.put(rows, at)
    return at, iteration


def curvature_along(sets: Sets, s: Tensor, influence: Tensor, along: Tensor) -> Tensor:
    """eᵀHe / Σ pᵢκ₁ᵢ for a unit vector e, given `along` = eᵀ(xᵢ − y) / α."""
    ratio = sets.penalty.kappa_ratio(s)
    assert ratio is not None
    return 1 + dot(ratio.mul(along).mul_(along), influence)


def _look_from(sets: Sets, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    return _weigh(sets, sets.distances(y), EVERY)


def _weigh(sets: Sets, s: Tensor, rows: Rows) -> tuple[Tensor, Tensor, Tensor]:
    influence = sets.influence(s, rows)
    return s, influence, dot(influence.detach(), s.detach().sqrt()) * sets.alpha.detach()[rows]


def _allowed_length(at: Iterate, tol: float) -> Tensor:
    """The error is about step / curvature. No step can get below the rounding of y."""
    rounding = (norm(at.y.detach()) + at.radius) * (2 * torch.finfo(at.y.dtype).eps)
    return rounding.addcmul_(at.radius, at.curvature.clamp(min=0.05), value=tol)


def _move_conjugately(sets: Sets, at: Iterate, last_step: Tensor) -> None:
    """One Polak–Ribière move for the sets that crawl, and a plain one for the other active sets."""
    crawling = at.crawling & at.active
    beta = dot(at.step, at.step - last_step) / dot(last_step, last_step)
    direction = torch.addcmul(at.step, beta.clamp(min=0), at.direction)
    downhill = dot(direction, at.step) > 0.1 * at.length * norm(direction)
    direction = torch.where(crawling & downhill, direction, at.step)
    unit = (direction / norm(direction)).nan_to_num_(0, 0, 0)
    at.direction = direction * crawling

    along = sets.project(unit / sets.alpha, at.y)
    curvature = curvature_along(sets, at.s, at.influence, along)
    at.curvature = torch.where(crawling, curvature, at.curvature)

    # A non-convex penalty must not leap into another valley.
    reach = at.radius if sets.penalty.convex else torch.minimum(at.radius, sets.alpha) / 2
    safe = dot(unit, at.step) * at.active
    newton = (safe / curvature.clamp(min=1e-12)).minimum(reach.maximum(safe))
    distance = _search_line(sets, at, along, torch.where(crawling, newton, safe), safe)

    at.y = torch.addcmul(at.y, distance, unit)
    at.drift = at.drift + distance
    if (at.drift > 2 * at.radius).any():  # the updates of `s` have begun to cancel
        at.s, at.influence, at.radius = _look_from(sets, at.y)
        at.drift = torch.zeros_like(at.drift)


def _search_line(sets: Sets, at: Iterate, along: Tensor, distance: Tensor, safe: Tensor) -> Tensor:
    """Shorten `distance` towards `safe` while it overshoots, and update what `at` sees from there.

    Squared distances are quadratics along a line, so `x` is not read. The test is on slopes,
    since differences of the objective drown in rounding long before the end.
    """
    s, slope = at.s, safe / at.radius

    def attempt(rows: Rows) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        t = distance[rows] / sets.alpha[rows]
        moved = torch.addcmul(s[rows], along[rows], -2 * t).add_(t * t).clamp_min_(0)
        moved, influence, radius = _weigh(sets, moved, rows)
        slope_there = (dot(influence, along[rows]) - t) * sets.alpha[rows] / radius
        return moved, influence, radius, slope_there

    at.s, at.influence, at.radius, slope_there = attempt(EVERY)
    for tries_left in reversed(range(BACKTRACKS)):
        rows = rows_where((slope_there < -0.3 * slope) & (distance > safe))
        if len(rows) == 0:
            break
        secant = distance * slope / (slope - slope_there)
        distance[rows] = (secant.maximum(safe) if tries_left else safe)[rows]
        at.s[rows], at.influence[rows], at.radius[rows], slope_there[rows] = attempt(rows)
    return distance
