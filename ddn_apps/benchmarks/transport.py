"""The transport suite: the paper's figures, accuracy against gamma, the targets and the checks."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ddn_apps.benchmarks import peers
from ddn_apps.benchmarks.findings import GROWTH_GOALS, TRAINABLE_SHARE
from ddn_apps.benchmarks.plots import Panel, Plot
from ddn_apps.benchmarks.problems import Costs, Sets, marginal_error
from ddn_apps.benchmarks.trials import Contender, Goal, Trial
from ddn_apps.layers import optimal_transport

PAPER_METHODS = ("unrolled", "full", "block", "approx")
PAPER_SWEEPS = 10
DEFAULT_TOLERANCE = 1e-5
ENCODER_WIDTH = 128

AGAINST_POT = (
    Goal("POT / ours", "POT", "default", at_least=10),
    Goal("POT, fewest sweeps / ours", "POT, fewest sweeps", "default"),
)
AGAINST_SOFTMAX = (Goal("ours / dual softmax", "default", "dual softmax", at_most=4),)
SHARP_GOALS = (
    Goal("sharp transport / its encoder", "default", "encoder", at_most=TRAINABLE_SHARE),
)


class Sizes(NamedTuple):
    by_batch: dict[int, Sequence[int]]
    sweeps: Sequence[int]
    size_for_sweeps: int
    gammas: Sequence[Costs]
    targets: Sequence[tuple[Costs, Sequence[Goal]]]
    growth: Sequence[tuple[Costs, Costs]]
    sharp: Sequence[Costs]


FULL = Sizes(
    by_batch={1: (25, 50, 100, 200, 500, 1000), 16: (25, 50, 100, 200, 500)},
    sweeps=(1, 2, 3, 4, 5, 6, 8, 10, 20, 50, 100),
    size_for_sweeps=500,
    gammas=[Costs(4, 64, gamma) for gamma in (1, 3, 10, 30, 100, 300, 1000, 3000, 10000)],
    targets=(
        (Costs(16, 500, 1, distances=False), AGAINST_POT + AGAINST_SOFTMAX),
        (Costs(64, 32, 20), AGAINST_POT),
        (Costs(8, 256, 50), AGAINST_POT + AGAINST_SOFTMAX),
        (Costs(4, 1024, 100), AGAINST_SOFTMAX),
    ),
    growth=(
        (Costs(16, 500, 1, distances=False), Costs(16, 1581, 1, distances=False)),
        (Costs(64, 32, 20), Costs(640, 32, 20)),
        (Costs(8, 256, 50), Costs(8, 810, 50)),
    ),
    sharp=(Costs(64, 32, 1000), Costs(64, 32, 10000), Costs(8, 256, 1000)),
)
QUICK = Sizes(
    by_batch={1: (50, 200, 500), 16: (25, 50, 100)},
    sweeps=(1, 2, 4, 5, 10, 20),
    size_for_sweeps=500,
    gammas=[Costs(1, 32, gamma) for gamma in (1, 10, 100, 1000)],
    targets=(
        (Costs(2, 500, 1, distances=False), AGAINST_POT + AGAINST_SOFTMAX),
        (Costs(64, 32, 20), AGAINST_POT),
        (Costs(1, 256, 50), AGAINST_POT + AGAINST_SOFTMAX),
        (Costs(1, 1024, 100), AGAINST_SOFTMAX),
    ),
    growth=((Costs(4, 256, 50), Costs(4, 810, 50)),),
    sharp=(Costs(16, 32, 1000),),
)

SIDE = "rows and columns"
PLOTS = (
    Plot(
        "transport_paper",
        "Optimal transport: uniform random costs, γ = 1",
        [
            [
                Panel("batch_1", "total_ms", SIDE, f"Batch 1, {PAPER_SWEEPS} iterations"),
                Panel("batch_16", "total_ms", SIDE, f"Batch 16, {PAPER_SWEEPS} iterations"),
            ],
            [
                Panel("batch_1", "peak", SIDE, f"Batch 1, {PAPER_SWEEPS} iterations"),
                Panel("iterations", "peak", "iterations", "Batch 1, 500 × 500"),
            ],
        ],
    ),
    Plot(
        "transport_gamma",
        "Optimal transport in float32 as the plan sharpens: squared distances, default settings",
        [[Panel("gamma", "gradient_error", "γ"), Panel("gamma", "marginal_error", "γ")]],
    ),
)


def trials(device: torch.device, *, quick: bool) -> Iterator[Trial]:
    sizes = QUICK if quick else FULL
    for b, sides in sizes.by_batch.items():
        for n in sides:
            costs = Costs(b, n, 1, distances=False)
            yield Trial(f"batch_{b}", str(costs), partial(_by_size, costs, device), n)
    costs = Costs(1, sizes.size_for_sweeps, 1, distances=False)
    for sweeps in sizes.sweeps:
        contenders = partial(_by_sweeps, costs, sweeps, device)
        yield Trial("iterations", str(costs), contenders, sweeps, timed=False)
    for costs in sizes.gammas:
        contenders = partial(_by_gamma, costs, device)
        yield Trial("gamma", str(costs), contenders, costs.gamma, timed=False)
    for costs, goals in sizes.targets:
        yield Trial("targets", str(costs), partial(_with_peers, costs, goals, device), goals=goals)
    for small, large in sizes.growth:
        case = f"{small} to {large.b} × {large.n}²"
        yield Trial("checks", case, partial(_growth, small, large, device), goals=GROWTH_GOALS)
    for costs in sizes.sharp:
        yield Trial("checks", str(costs), partial(_sharp, costs, device), goals=SHARP_GOALS)


class _Entrants:
    """Makes contenders that share one cost matrix and one float64 reference."""

    def __init__(self, costs: Costs, device: torch.device, *, compare: bool = True) -> None:
        self.gamma = costs.gamma
        self.cost = costs.generate(device)
        self.exact = self._plan if compare else None

    def ours(self, **options: Any) -> Contender:
        return Contender(partial(self._plan, **options), self.cost, self.exact, marginal_error)

    def pot(self, sweeps: int | None = None) -> Contender:
        layer = partial(peers.pot_plan, gamma=self.gamma, sweeps=sweeps)
        note = "" if sweeps is None else f"{sweeps} sweeps"
        return Contender(layer, self.cost, self.exact, marginal_error, note)

    def dual_softmax(self) -> Contender:
        return Contender(partial(peers.dual_softmax, gamma=self.gamma), self.cost)

    def paper_methods(self, sweeps: int) -> dict[str, Contender]:
        return {name: self.ours(backward=name, tol=0, max_iter=sweeps) for name in PAPER_METHODS}

    def _plan(self, cost: Tensor, **options: Any) -> Tensor:
        plan: Tensor = optimal_transport(cost, gamma=self.gamma, **options).plan
        return plan


def _by_size(costs: Costs, device: torch.device) -> dict[str, Contender]:
    entrants = _Entrants(costs, device)
    return {"default": entrants.ours()} | entrants.paper_methods(PAPER_SWEEPS)


def _by_sweeps(costs: Costs, sweeps: int, device: torch.device) -> dict[str, Contender]:
    entrants = _Entrants(costs, device)
    return {"default": entrants.ours(tol=0, max_iter=sweeps)} | entrants.paper_methods(sweeps)


def _by_gamma(costs: Costs, device: torch.device) -> dict[str, Contender]:
    entrants = _Entrants(costs, device)
    contenders = {"default": entrants.ours()}
    contenders |= {name: entrants.ours(backward=name) for name in (*PAPER_METHODS, "cg")}
    return contenders | ({"POT": entrants.pot()} if peers.has_pot() else {})


def _with_peers(costs: Costs, goals: Sequence[Goal], device: torch.device) -> dict[str, Contender]:
    entrants = _Entrants(costs, device)
    contenders = {"default": entrants.ours(), "dual softmax": entrants.dual_softmax()}
    if AGAINST_POT[0] in goals and peers.has_pot():
        sweeps = peers.fewest_pot_sweeps(entrants.cost, costs.gamma, DEFAULT_TOLERANCE)
        contenders["POT"] = entrants.pot(peers.next_pot_check(sweeps))
        contenders["POT, fewest sweeps"] = entrants.pot(sweeps)
    return contenders


def _growth(small: Costs, large: Costs, device: torch.device) -> dict[str, Contender]:
    return {
        "small": _Entrants(small, device, compare=False).ours(),
        "large": _Entrants(large, device, compare=False).ours(),
    }


def _sharp(costs: Costs, device: torch.device) -> dict[str, Contender]:
    entrants = _Entrants(costs, device)
    both_sets = Sets(2 * costs.b, ENCODER_WIDTH, costs.n).generate(device).mT.contiguous()
    return {
        "default": entrants.ours(),
        "dual softmax": entrants.dual_softmax(),
        "encoder": Contender(peers.set_encoder(ENCODER_WIDTH).to(device), both_sets),
    }
