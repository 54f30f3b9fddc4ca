"""POT as a contender, with just the sweeps that it needs to be as accurate as we are."""

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from ddn_apps.benchmarks.workloads import Workload

MOST_SWEEPS = 1000  # its default
SWEEPS_PER_CHECK = 10


def is_installed() -> bool:
    return find_spec("ot") is not None


def plan(cost: Tensor, workload: Workload, sweeps: int | None = None, **options: Any) -> Tensor:
    """The plan after exactly `sweeps` sweeps, or with POT's own stopping rule."""
    found: Tensor = _solve_batch(cost, workload, sweeps, grad="autodiff", **options).plan
    return found


def value(cost: Tensor, workload: Workload, sweeps: int, **options: Any) -> Tensor:
    """The optimal value, with POT's cheapest exact gradient."""
    result = _solve_batch(cost, workload, sweeps, grad="envelope", reg_type="kl", **options)
    found: Tensor = result.value
    return found


def unbalanced_plan(cost: Tensor, workload: Workload, sweeps: int, rho: float) -> Tensor:
    """POT has no batched solver for this problem. This method is faster than its default."""
    import ot

    r, c = workload.masses(cost)
    options = {"reg": 1 / workload.gamma, "reg_m": rho, "numItermax": sweeps, "stopThr": 0}
    solve = partial(ot.sinkhorn_unbalanced, r, c, method="sinkhorn_translation_invariant")
    return torch.stack([solve(each, **options) for each in cost.unbind()])


@torch.no_grad()
def fewest_sweeps(is_enough: Callable[[int], bool]) -> int:
    """The first count of sweeps that `is_enough`, up to POT's own limit.

    POT's `tol` bounds another norm than ours, so passing the same number would not be fair.
    """
    enough = 1
    while enough < MOST_SWEEPS and not is_enough(enough):
        enough *= 2
    return bisect_left(range(min(enough, MOST_SWEEPS)), True, lo=enough // 2 + 1, key=is_enough)


def next_check(sweeps: int) -> int:
    """The first point from `sweeps` on at which POT can stop by itself: 1, 11, 21 and so on."""
    return min(sweeps + (1 - sweeps) % SWEEPS_PER_CHECK, MOST_SWEEPS)


def _solve_batch(cost: Tensor, workload: Workload, sweeps: int | None, **options: Any) -> Any:
    import ot

    stopping = {} if sweeps is None else {"tol": 0, "max_iter": sweeps}
    return ot.solve_batch(cost, reg=1 / workload.gamma, **stopping, **options)
