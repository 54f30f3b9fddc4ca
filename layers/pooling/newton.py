"""Newton's method, for points so nearly on a line that a short step says little of the error."""

import torch

from ddn_apps.layers.pooling.hessian import Hessian
from ddn_apps.layers.pooling.iterate import Iterate
from ddn_apps.layers.pooling.line_search import move_along
from ddn_apps.layers.pooling.sets import Sets, dot, norm


def polish(sets: Sets, at: Iterate, tol: float, max_iter: int) -> tuple[Iterate, int]:
    """Go on from `at` until Newton's step is within `tol`, and count the steps."""
    at.active = torch.ones_like(at.active)
    for steps in range(max_iter + 1):
        at.s = sets.distances(at.y)
        at.influence, at.radius = sets.weigh(at.s)
        at.step = sets.step(at.influence, at.y)
        at.length = norm(at.step)
        hessian = Hessian(sets, at.y, at.s, damped=True)
        newton = hessian.solve(at.step, "cg").w
        newton = torch.where(dot(newton, at.step) > 0, newton, at.step)
        # Along a flat stretch, one place is as good as another.
        error = torch.where(hessian.is_flat(newton, at.step), at.length, norm(newton))
        at.active &= (error > tol * at.radius) & (at.length > at.rounding())
        if steps == max_iter or not at.active.any():
            break
        move_along(sets, at, newton, at.active)
    return at, steps
