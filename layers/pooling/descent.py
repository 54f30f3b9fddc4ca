"""From a start to a local minimum: reweighted means, sped up as far as each set needs.

The step to the reweighted mean, Σ pᵢκ₁ᵢ(xᵢ − y) / Σ pᵢκ₁ᵢ, is a gradient step that always
descends. While steps shrink quickly, each is extrapolated from the one before. A set whose steps
do not switches to conjugate directions and line searches. Every choice is made set by set, so
that a set's path does not depend on its neighbours. Sets in one dimension get a head start.
"""

import torch
from torch import Tensor

from ddn_apps.layers.pooling.iterate import Iterate
from ddn_apps.layers.pooling.line_search import move_conjugately
from ddn_apps.layers.pooling.scalar import approach
from ddn_apps.layers.pooling.sets import ExpandedSets, Sets, dot, norm, rows_where

CRAWLING = 0.6  # a step this large, next to the one before, calls for line searches
PATIENCE = 4  # steps before converged sets are set aside; mild problems end together


def descend(
    sets: Sets, y: Tensor, tol: float, *, max_iter: int, accelerate: bool
) -> tuple[Iterate, int]:
    """Descend from `y`, and count the steps. Autograd can follow it unless it accelerates.

    A set that is lost in rounding or overflow stops too, for the caller to find.
    """
    accelerate = accelerate and sets.penalty.bends
    scalar = accelerate and sets.x.shape[1] == 1
    y, head_start = approach(sets, y, tol, max_iter - 1) if scalar else (y, 0)
    at = _begin(sets, y)
    set_aside: list[tuple[Iterate, Tensor]] = []

    for iteration in range(1, max_iter - head_start + 1):
        if scalar:
            at.curvature = sets.curvature_bound(at.s, at.influence)
        at.active = at.active & at.is_short_of(tol, at.curvature)
        if iteration > PATIENCE and isinstance(sets, ExpandedSets):
            at.active &= norm(at.y) < 10 * sets.max_offset * at.radius
        remaining = int(at.active.count_nonzero())
        if remaining == 0 or head_start + iteration == max_iter:
            break
        if (scalar or iteration >= PATIENCE) and 2 * remaining <= len(at.y):
            rows = rows_where(at.active)
            set_aside.append((at, rows))
            sets, at = sets.take(rows), at.take(rows)

        seasoned = accelerate and iteration > 1
        move = _extrapolate(at) if seasoned else at.step
        if seasoned and (at.crawling & at.active).any():
            move_conjugately(sets, at, move)
        else:
            at.last_move = torch.where(at.active, move, 0.0) if remaining < len(at.y) else move
            at.y = at.y + at.last_move
            at.s = sets.distances(at.y)
            at.influence, at.radius = sets.weigh(at.s)

        at.last_step, last_length = at.step, at.length
        at.step = sets.step(at.influence, at.y)
        at.length = norm(at.step)
        rate = at.length / last_length
        if accelerate:
            at.crawling = at.crawling | (rate > CRAWLING)
        elif sets.penalty.bends:
            at.curvature = torch.where(at.active, 1 - rate, at.curvature)

    for whole, rows in reversed(set_aside):
        at = whole.put(rows, at)
    return at, head_start + iteration


def _begin(sets: Sets, y: Tensor) -> Iterate:
    s = sets.distances(y)
    influence, radius = sets.weigh(s)
    step = sets.step(influence, y)
    zero = torch.zeros_like(radius)
    no = zero.bool()
    return Iterate(
        y, s, influence, radius, step, norm(step), last_step=step, last_move=step,
        curvature=torch.ones_like(zero), drift=zero, active=~no, crawling=no,
    )  # fmt: skip


def _extrapolate(at: Iterate) -> Tensor:
    """Anderson's move with a memory of one: the blend of the last two steps that is shortest."""
    change = at.step - at.last_step
    blend = dot(at.step, change).div_(dot(change, change)).nan_to_num_(0, 0, 0)
    return torch.addcmul(at.step, blend, change.add_(at.last_move), value=-1)
