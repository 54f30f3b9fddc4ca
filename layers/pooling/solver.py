"""The forward pass: a fast solve, a check of it, and a careful solve for the sets that fail."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.pooling.descent import descend
from ddn_apps.layers.pooling.iterate import Iterate
from ddn_apps.layers.pooling.newton import polish
from ddn_apps.layers.pooling.sets import Sets, norm, rows_where
from ddn_apps.layers.pooling.starts import search

MAX_ITER = 1000
FAST_MAX_ITER = 100
MIN_CURVATURE = 0.05  # below this, float32 rounding is magnified too much
SLACK = 4  # how far a descent may have overrated the curvature, and so underrated its error


class Minimum(NamedTuple):
    y: Tensor  # in float64 if any set is `careful`
    s: Tensor | None
    influence: Tensor
    converged: Tensor
    careful: Tensor  # which sets needed float64 and explicit differences
    iterations: int


def default_tol(dtype: torch.dtype) -> float:
    return 1e-12 if dtype == torch.float64 else 1e-5


def minimise(sets: Sets, tol: float | None, max_iter: int | None) -> Minimum:
    """Find each set's centre. It is not finite for a set that is not."""
    max_iter = max_iter or MAX_ITER
    if tol is None:
        tol, careful_tol = default_tol(sets.x.dtype), min(default_tol(sets.x.dtype), 1e-9)
    else:
        careful_tol = tol

    fast = partial(descend, max_iter=min(max_iter, FAST_MAX_ITER), accelerate=True)
    at, iterations = search(sets, fast, tol)
    careful = ~_is_resolved(sets, at, tol)
    if max_iter > FAST_MAX_ITER:
        careful |= at.active
    y, influence, converged = at.y + at.step, at.influence, ~at.active

    if careful.any():
        rows = rows_where(careful)
        again, more = _solve_carefully(sets.take(rows).in_float64(), careful_tol, max_iter)
        y = y.to(again.y.dtype)
        # A radius that is not finite is the trace of an overflow.
        y[rows] = torch.where(again.radius.isfinite(), again.y + again.step, torch.nan)
        influence[rows] = again.influence.to(influence.dtype)
        converged[rows] = ~again.active
        iterations = max(iterations, more)
    return Minimum(y, at.s, influence, converged, careful, iterations)


def _solve_carefully(sets: Sets, tol: float, max_iter: int) -> tuple[Iterate, int]:
    """Descend again, and finish with Newton steps in the narrow valleys of a convex objective."""
    if not (sets.penalty.convex and sets.penalty.bends and sets.x.shape[1] > 1):
        return search(sets, partial(descend, max_iter=max_iter, accelerate=True), tol)
    at, used = descend(
        sets, sets.start(), tol, max_iter=min(max_iter, FAST_MAX_ITER), accelerate=True
    )
    rows = rows_where(at.active | ~_is_well_curved(sets, at, tol))
    if len(rows) == 0:
        return at, used
    polished, more = polish(sets.take(rows), at.take(rows), tol, max_iter - used)
    return at.put(rows, polished), used + more


def _is_resolved(sets: Sets, at: Iterate, tol: float) -> Tensor:
    """Whether cancellation, overflow, underflow and flatness all left the answer alone."""
    nearest = sets.padding_last(at.s).amin(2, keepdim=True)
    detail = torch.minimum(at.radius, nearest.clamp_min_(1).sqrt_().mul_(sets.alpha))
    resolved = norm(at.y) <= detail.mul_(sets.max_offset)
    resolved &= (at.radius < 1e15) & (sets.alpha > 1e-12)
    if not sets.penalty.convex:
        # Points this remote are a blur, in which a better minimum could hide.
        remote = torch.gt(at.s, 1e5, out=torch.empty_like(at.s))
        resolved &= sets.average(remote) < 0.3
        # A huge outlier drags the mean so far that rounding chooses the way back.
        resolved &= at.s.amax(2, keepdim=True) < 1e9
    if sets.penalty.bends:
        resolved &= _is_well_curved(sets, at, tol)
    return resolved


def _is_well_curved(sets: Sets, at: Iterate, tol: float) -> Tensor:
    """Whether the minimum is not nearly flat, even in a direction that the descent missed.

    A convex objective is flat only where the points lie on a line through y, all of them beyond
    α. Steps along that line are too small to notice, but any of the points shows its direction.
    """
    if not sets.penalty.convex or sets.x.shape[1] == 1:
        return at.curvature > MIN_CURVATURE
    s = at.s * 1.001  # a point at α exactly, as at the end of a flat stretch, is beyond it
    bound = sets.curvature_bound(s, at.influence)
    if (ample := bound > 1 / SLACK).all():
        return ample
    point = sets.points(sets.bending(s, at.influence).argmin(2, keepdim=True))
    probed = sets.curvature_towards(point, at.y, s, at.influence)
    least = torch.fmax(bound, torch.minimum(probed, at.curvature))
    return (least > MIN_CURVATURE) & (at.active | ~at.is_short_of(SLACK * tol, least))
