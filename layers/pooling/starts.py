"""Where to descend from: one start, and for a non-convex penalty a rival inside the bulk."""

from collections.abc import Callable

import torch
from torch import Tensor

from ddn_apps.layers.pooling.descent import Place
from ddn_apps.layers.pooling.sets import Sets, norm, rows_where

Descent = Callable[[Sets, Tensor, float], tuple[Place, int]]

CANDIDATES = 4
ROUGH_TOL = 3e-2  # enough to tell which of two minima is lower
SHALLOW = 0.1  # the curvature below which a smooth minimum may have a lower one close by


def search(sets: Sets, descend: Descent, tol: float) -> tuple[Place, int]:
    """Descend from each start, and keep the lower minimum."""
    best, iterations = descend(sets, sets.start(), tol)
    if sets.penalty.convex:
        return best, iterations

    with torch.no_grad():
        rows, rival, to_beat = _rivals(sets, best)
    if len(rows) == 0:
        return best, iterations

    sets = sets.take(rows)
    rough, scouting = descend(sets, rival, max(tol, ROUGH_TOL))
    with torch.no_grad():
        better = sets.objective(rough.s) < to_beat
        if sets.penalty.bends:  # the mean of a symmetric set may be a saddle
            first = best.y[rows], best.s[rows], best.influence[rows]
            better |= sets.curvature_towards(rough.y, *first) < 0
    wins = rows_where(better)
    if len(wins) == 0:
        return best, iterations
    winners, polishing = descend(sets.take(wins), rough.y[wins], tol)
    return best.put(rows[wins], winners), max(iterations, scouting, polishing)


def quantile_index(weights: Tensor, levels: Tensor) -> Tensor:
    """The indices `(b, 1, k)` at which the running sum of `weights` passes `levels (k,)` of all."""
    running = weights.cumsum(2)
    return (running[:, :, :-1] < levels[:, None] * running[:, :, -1:]).sum(2).unsqueeze(1)


def rival_start(sets: Sets, s: Tensor) -> tuple[Tensor, Tensor]:
    """The second start and its objective, given the distances `s` from the first minimum."""
    if sets.x.shape[1] > 1:
        return _best_candidate(sets, s)
    median = sets.points(_ranked(sets, sets.x, count=1))  # the paper's second start
    return median, sets.objective(sets.distances(median))


def score_to_beat(sets: Sets, s: Tensor) -> Tensor:
    """The objective, less a margin that settles ties for the first start whatever the rounding."""
    objective = sets.objective(s)
    return objective.sub(objective.abs(), alpha=8 * torch.finfo(objective.dtype).eps)


def _rivals(sets: Sets, best: Place) -> tuple[Tensor, Tensor, Tensor]:
    """The sets that are worth a second descent, its starts, and the objectives it must beat."""
    rows, y, s = torch.arange(len(best.y), device=best.y.device), best.y, best.s
    if sets.x.shape[1] == 1 and sets.penalty.bends:
        rows = rows_where(~_is_near_median(sets, y) | (best.curvature < SHALLOW))
        sets, y, s = sets.take(rows), y[rows], s[rows]

    to_beat = score_to_beat(sets, s)
    rival, objective = rival_start(sets, s)
    promising = rows_where((norm(rival - y) > sets.alpha / 2) | (objective < to_beat))
    return rows[promising], rival[promising], to_beat[promising]


def _is_near_median(sets: Sets, y: Tensor) -> Tensor:
    """Whether the median is within α / 2 of `y`. Counting is far cheaper than finding it."""
    above = sets.average(sets.x > y + sets.alpha / 2)
    below = sets.average(sets.x < y - sets.alpha / 2)
    return torch.maximum(above, below) < 0.499


def _best_candidate(sets: Sets, s: Tensor) -> tuple[Tensor, Tensor]:
    """A stand-in for the median of every channel, which would cost more than the whole solve.

    The candidates are points at evenly spaced ranks of distance `s` from the first minimum. The
    order of the points plays no part, and a bulk that the first start missed holds many ranks.
    Each takes one step before it is judged, since in many dimensions no point is near the centre.
    """
    y = sets.points(_ranked(sets, s, CANDIDATES))
    y = y + sets.step(sets.influence(sets.distances(y)), y)
    objective, winner = sets.objective(sets.distances(y)).min(1, keepdim=True)
    return y.gather(1, winner.expand(-1, 1, y.shape[2])), objective


def _ranked(sets: Sets, key: Tensor, count: int) -> Tensor:
    """The indices `(b, 1, count)` of the points at evenly spaced weighted quantiles of `key`."""
    order = key.argsort(2)
    weights = torch.ones_like(key) if sets.weights is None else sets.weights.gather(2, order)
    levels = (torch.arange(count, dtype=key.dtype, device=key.device) + 0.5) / count
    return order.gather(2, quantile_index(weights, levels))
