"""A head start in one dimension, where Newton's method costs no more than a reweighted mean."""

import math

import torch
from torch import Tensor

from ddn_apps.layers.pooling.sets import Sets, rows_where

MOST_STEPS = 12


def approach(sets: Sets, y: Tensor, tol: float, max_iter: int) -> tuple[Tensor, int]:
    """Move `y` close to a minimum, and count the steps. The caller judges the result.

    Lengths are in units of α. A step stays within `reach`, and between the nearest places seen
    where the slope points inwards, which always have a minimum between them.
    """
    points, weights, start = sets.x / sets.alpha, sets.weights, y / sets.alpha
    found, rows = start.clone(), torch.arange(len(y), device=y.device)
    here, low, high = start, torch.full_like(y, -math.inf), torch.full_like(y, math.inf)
    reach, steps = 1.0 if sets.penalty.convex else 0.5, 0

    while steps < min(max_iter, MOST_STEPS):
        steps += 1
        pull, stiffness = (
            (each if weights is None else each.mul_(weights)).sum(2, keepdim=True)
            for each in sets.penalty.pull(points - here)
        )
        pull.add_(stiffness.clamp(max=0), alpha=-1e-6)  # off a maximum, where nothing pulls
        low, high = torch.where(pull > 0, here, low), torch.where(pull < 0, here, high)
        there = pull.div_(stiffness.clamp_min_(0)).nan_to_num_(0).clamp_(-reach, reach).add_(here)
        # Each step squares the error, so one this short is usually the last.
        moving = (there - here).abs_() > math.sqrt(tol) / 2
        here = torch.where(moving & ((there <= low) | (there >= high)), (low + high) / 2, there)
        found.index_copy_(0, rows, here)

        remaining = int(moving.count_nonzero())
        if remaining == 0:
            break
        if 2 * remaining <= len(rows):
            kept = rows_where(moving)
            points, rows, here, low, high = (
                each.index_select(0, kept) for each in (points, rows, here, low, high)
            )
            weights = None if weights is None else weights.index_select(0, kept)
        if sets.penalty.convex:  # there is no other valley to leap into
            reach *= 2
    return torch.addcmul(y, found.sub_(start).nan_to_num_(0), sets.alpha), steps
