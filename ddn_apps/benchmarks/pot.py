"""POT as a contender, with just the sweeps that it needs to be as accurate as we are."""

from bisect import bisect_left
from collections.abc import Callable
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
    import ot

    stopping = {} if sweeps is None else {"tol": 0, "max_iter": sweeps}
    result = ot.solve_batch(cost, reg=1 / workload.gamma, grad="autodiff", **stopping, **options)
    found: Tensor = result.plan
    return found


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
