"""Nonlinear conjugate gradients, for sets whose reweighted means crawl."""

import torch
from torch import Tensor

from ddn_apps.layers.pooling.iterate import Iterate
from ddn_apps.layers.pooling.sets import Sets, dot, norm, rows_where

BACKTRACKS = 12


def move_conjugately(sets: Sets, at: Iterate, otherwise: Tensor) -> None:
    """Make a Polak–Ribière move for each set that crawls; other active sets move by `otherwise`."""
    crawling = at.crawling & at.active
    # The last move stands for the last direction, at the length that makes it a gradient step.
    beta = dot(at.step, at.step - at.last_step) / dot(at.last_move, at.last_step)
    direction = torch.addcmul(at.step, beta.clamp_min_(0), at.last_move)
    downhill = dot(direction, at.step) > 0.1 * at.length * norm(direction)
    direction = torch.where(crawling, torch.where(downhill, direction, at.step), otherwise)
    move_along(sets, at, direction, crawling)


def move_along(sets: Sets, at: Iterate, direction: Tensor, crawling: Tensor) -> None:
    """Search along `direction` for each `crawling` set. Other active sets go its whole length."""
    length = norm(direction)
    unit = (direction / length).nan_to_num_(0, 0, 0)

    along = sets.project(unit / sets.alpha, at.y)
    curvature = sets.curvature(at.s, at.influence, along)
    at.curvature = torch.where(crawling, curvature, at.curvature)

    # Newton's length, but no leap into another valley. The `safe` length always descends.
    reach = at.radius if sets.penalty.convex else torch.minimum(at.radius, sets.alpha) / 2
    safe = torch.where(crawling, dot(unit, at.step), length * at.active)
    newton = (safe / curvature.clamp_min_(1e-12)).minimum(reach.maximum(safe))
    distance = _search_line(sets, at, along, torch.where(crawling, newton, safe), safe)

    at.last_move = distance * unit
    at.y = at.y + at.last_move
    at.drift = at.drift + distance
    if (at.drift > 2 * at.radius).any():  # the updates of `s` have begun to cancel
        at.s, at.drift = sets.distances(at.y), torch.zeros_like(at.drift)
        at.influence, at.radius = sets.weigh(at.s)


def _search_line(sets: Sets, at: Iterate, along: Tensor, distance: Tensor, safe: Tensor) -> Tensor:
    """Shorten `distance` towards `safe` while it overshoots, and update what `at` sees from there.

    Squared distances are quadratics along a line, so `x` is not read. The test is on slopes,
    since differences of the objective drown in rounding long before the end.
    """
    s, slope = at.s, safe / at.radius

    def attempt(rows: Tensor | None) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        parts = (s, along, distance, sets.alpha)
        start, towards, length, alpha = parts if rows is None else (part[rows] for part in parts)
        t = length / alpha
        moved = torch.addcmul(start, towards, t, value=-2).addcmul_(t, t).clamp_min_(0)
        influence, radius = sets.weigh(moved, rows)
        return moved, influence, radius, dot(influence, towards).sub_(t).mul_(alpha).div_(radius)

    at.s, at.influence, at.radius, slope_there = attempt(None)
    for tries_left in reversed(range(BACKTRACKS)):
        overshot = (slope_there < -0.3 * slope) & (distance > safe)
        if not overshot.any():
            break
        rows = rows_where(overshot)
        # A steep wall at the end of a long, flat valley would send the secant back to the start.
        secant = distance * (slope / (slope - slope_there)).clamp_min_(0.25)
        distance[rows] = (secant.maximum(safe) if tries_left else safe)[rows]
        at.s[rows], at.influence[rows], at.radius[rows], slope_there[rows] = attempt(rows)
    return distance
