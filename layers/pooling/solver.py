"""The forward pass in PyTorch: a fast solve, a check of it, and a float64 one where that fails."""

from functools import partial

import torch
from torch import Tensor

from ddn_apps.layers.pooling.descent import MIN_CURVATURE, Place, descend
from ddn_apps.layers.pooling.names import named
from ddn_apps.layers.pooling.penalties import padding_last
from ddn_apps.layers.pooling.problem import Minimum, Options
from ddn_apps.layers.pooling.sets import Sets, make_sets, norm, rows_where
from ddn_apps.layers.pooling.starts import search

FAST_MAX_ITER = 50
SLACK = 4  # how far a descent may have overrated the curvature, and so underrated its error


def minimise(
    x: Tensor,
    weights: Tensor | None,
    alpha: Tensor,
    start: Tensor | None,
    options: Options,
    influence: bool,
) -> Minimum:
    """Solve for `x (b, m, n)`, `weights (b, n)` and `alpha (b,)`, from `start (b, m)` if given."""
    sets = make_sets(x, weights, alpha, named(options.penalty), options.channelwise)
    tol, float64_tol, max_iter = options.stopping(x.dtype)
    starts = None if start is None else start.reshape(len(sets.x), 1, -1)

    at, steps = _solve(sets, starts, tol, min(max_iter, FAST_MAX_ITER))
    in_float64 = ~_is_resolved(sets, at, tol)
    if max_iter > FAST_MAX_ITER:
        in_float64 |= at.active
    y, unfinished = at.y + at.step, at.active

    if len(rows := rows_where(in_float64)):
        starts = None if starts is None else starts[rows]
        again, more = _solve(sets.take(rows).in_float64(), starts, float64_tol, max_iter)
        lost = ~again.radius.isfinite()  # the trace of bad input, or of an overflow
        y[rows] = (again.y + again.step).masked_fill(lost, torch.nan).to(y.dtype)
        at.influence[rows] = again.influence.to(y.dtype)
        unfinished[rows] = again.active | lost
        steps = max(steps, more)

    minimum = as_minimum(x, weights, sets, y, at.influence, unfinished, in_float64, steps)
    return minimum if influence else minimum._replace(influence=None)


def as_minimum(
    x: Tensor,
    weights: Tensor | None,
    sets: Sets,
    y: Tensor,
    influence: Tensor,
    unfinished: Tensor,
    in_float64: Tensor,
    steps: int,
) -> Minimum:
    """Gather the problems' results by sample."""
    b, m, n = x.shape
    influence = influence.reshape(b, -1, n).contiguous()
    if weights is not None:
        influence = influence * (weights > 0).unsqueeze(1)
    if sets.penalty.convex or n == 1:
        lone = x.new_zeros(b, dtype=torch.bool)
    else:
        lone = (influence.amax(2) > 0.99).sum(1) > influence.shape[1] / 2
        if weights is not None:
            lone = lone & (weights.amax(1) < 0.9 * weights.sum(1))
    converged = ~unfinished.view(b, -1).any(1)
    iterations = x.new_full((b,), steps, dtype=torch.int64)
    y = y.reshape(b, m).contiguous()
    return Minimum(y, influence, in_float64.view(b, -1), converged, lone, iterations)


def _solve(sets: Sets, start: Tensor | None, tol: float, max_iter: int) -> tuple[Place, int]:
    descent = partial(descend, max_iter=max_iter, accelerate=True)
    return search(sets, descent, tol) if start is None else descent(sets, start, tol)


def _is_resolved(sets: Sets, at: Place, tol: float) -> Tensor:
    """Whether cancellation, overflow, underflow and flatness all left the answer alone."""
    nearest = padding_last(at.s, sets.weights).amin(2, keepdim=True)
    detail = torch.minimum(at.radius, nearest.clamp(min=1).sqrt() * sets.alpha)
    resolved = norm(at.y) <= detail * sets.max_offset
    resolved &= (at.radius < 1e15) & (sets.alpha > 1e-12)
    if not sets.penalty.convex:
        # Points this remote are a blur, in which a better minimum could hide.
        resolved &= sets.average(at.s > 1e5) < 0.3
        # A huge outlier drags the mean so far that rounding chooses the way back.
        resolved &= at.s.amax(2, keepdim=True) < 1e9
    if sets.penalty.bends:
        resolved &= _is_well_curved(sets, at, tol)
    return resolved


def _is_well_curved(sets: Sets, at: Place, tol: float) -> Tensor:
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
