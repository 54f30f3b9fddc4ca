"""The forward pass: a fast solve, a check of it, and a careful solve for the sets that fail."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.pooling.descent import Iterate, curvature_along, descend
from ddn_apps.layers.pooling.sets import Sets, dot, norm, rows_where
from ddn_apps.layers.pooling.starts import search

MAX_ITER = 1000
FAST_MAX_ITER = 100
MIN_CURVATURE = 0.02  # below this, float32 rounding is magnified too much


class Minimum(NamedTuple):
    y: Tensor  # in float64 if any set is `careful`
    s: Tensor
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

    fast = partial(descend, tol=tol, max_iter=min(max_iter, FAST_MAX_ITER), accelerate=True)
    at, iterations = search(sets, fast)
    careful = ~_is_resolved(sets, at)
    if max_iter > FAST_MAX_ITER:
        careful |= at.active
    y, influence, converged = at.y + at.step, at.influence, ~at.active

    if careful.any():
        rows = rows_where(careful)
        slow = partial(descend, tol=careful_tol, max_iter=max_iter, accelerate=True)
        again, more = search(sets.take(rows).in_float64(), slow)
        y = y.to(again.y.dtype)
        # A radius that is not finite is the trace of an overflow.
        y[rows] = torch.where(again.radius.isfinite(), again.y + again.step, torch.nan)
        influence[rows] = again.influence.to(influence.dtype)
        converged[rows] = ~again.active
        iterations = max(iterations, more)
    return Minimum(y, at.s, influence, converged, careful, iterations)


def _is_resolved(sets: Sets, at: Iterate) -> Tensor:
    """Whether cancellation, overflow, underflow and flatness all left the answer alone."""
    nearest = sets.padding_last(at.s).amin(2, keepdim=True)
    detail = torch.minimum(at.radius, nearest.clamp_(min=1).sqrt_().mul_(sets.alpha))
    near_origin = norm(at.y) <= sets.max_offset * detail
    in_range = (at.radius < 1e15) & (sets.alpha > 1e-12)
    return near_origin & in_range & (_least_curvature(sets, at) > MIN_CURVATURE)


def _least_curvature(sets: Sets, at: Iterate) -> Tensor:
    """The curvature that the descent saw, or less if it may have missed a flat direction.

    A convex objective is flat only where the points lie on a line through y, all of them beyond
    α. Steps along that line are too small to notice, but any of the points shows its direction.
    """
    ratio = sets.penalty.kappa_ratio(at.s) if sets.penalty.convex else None
    if ratio is None:
        return at.curvature.masked_fill(~at.crawling, 1)
    bending = ratio * at.s * at.influence
    bound = 1 + bending.sum(2, keepdim=True)  # all the bending in one direction
    if sets.x.shape[1] == 1 or (bound > MIN_CURVATURE).all():
        return bound
    line = sets.points(bending.argmin(2, keepdim=True)) - at.y
    along = sets.project(line / (dot(line, line).sqrt() * sets.alpha), at.y)
    probed = curvature_along(sets, at.s, at.influence, along)
    return torch.fmax(bound, torch.minimum(probed, at.curvature))
