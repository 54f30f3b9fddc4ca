"""The method: contenders take turns at one problem, and the gradient-cost meter measures them."""

import gc
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from random import Random
from statistics import median
from time import perf_counter
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddn_apps.gradient_cost.graph import probe_gradients
from ddn_apps.gradient_cost.meter import Memory, measure_memory, measure_time
from ddn_apps.gradient_cost.tensors import Arguments
from ddn_apps.layers import ConvergenceWarning

Layer = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Contender:
    """A layer and its input.

    Attributes:
        exact: gives the right gradient when run in float64, if there is one to compare with.
        marginal_error: of the layer's output, if that is a transport plan.
    """

    layer: Layer
    x: Tensor
    exact: Layer | None = None
    marginal_error: Callable[[Tensor], float] | None = None
    note: str = ""


@dataclass(frozen=True)
class Goal:
    """A bound on one contender's time, or peak memory, as a multiple of another's."""

    label: str
    contender: str
    baseline: str
    at_most: float | None = None
    at_least: float | None = None
    memory: bool = False


@dataclass(frozen=True)
class Trial:
    """One problem. Its contenders are built when its turn comes, since their inputs are large.

    Attributes:
        position: its place along the horizontal axis of its study's plots.
        timed: false if only its accuracy or memory is of interest.
    """

    study: str
    case: str
    contenders: Callable[[], dict[str, Contender]]
    position: float | None = None
    goals: Sequence[Goal] = ()
    timed: bool = True


class Effort(NamedTuple):
    """Rounds go on until `seconds` have passed, within these bounds."""

    fewest_rounds: int
    most_rounds: int
    seconds: float


class Quartiles(NamedTuple):
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, values: Sequence[float]) -> "Quartiles":
        return cls(*map(float, np.quantile(values, (0.25, 0.5, 0.75))))


@dataclass
class Result:
    """How one contender did. Times have one entry for each round."""

    memory: Memory
    gradient_error: float | None = None
    marginal_error: float | None = None
    converged: bool = True
    note: str = ""
    forward_ms: list[float] = field(default_factory=list)
    backward_ms: list[float] = field(default_factory=list)

    @property
    def total_ms(self) -> list[float]:
        return [sum(pair) for pair in zip(self.forward_ms, self.backward_ms, strict=True)]

    def time_over(self, baseline: "Result") -> Quartiles:
        """Ratios are taken within each round, so that a slow spell of the machine cancels."""
        pairs = zip(self.total_ms, baseline.total_ms, strict=True)
        return Quartiles.of([mine / theirs for mine, theirs in pairs])


class Outcome(NamedTuple):
    trial: Trial
    results: dict[str, Result]

    def rows(self) -> list[dict[str, object]]:
        """One row of the CSV file for each contender."""
        first_name, first = next(iter(self.results.items()))
        rows = []
        for name, result in self.results.items():
            row: dict[str, object] = {
                "study": self.trial.study,
                "case": self.trial.case,
                "position": self.trial.position,
                "contender": name,
                "rounds": len(result.forward_ms),
            }
            if self.trial.timed:
                total, ratio = Quartiles.of(result.total_ms), result.time_over(first)
                row |= {
                    "forward_ms": median(result.forward_ms),
                    "backward_ms": median(result.backward_ms),
                    "total_ms": total.median,
                    "total_ms_q1": total.low,
                    "total_ms_q3": total.high,
                    "time_ratio": ratio.median,
                    "time_ratio_to": first_name,
                }
            row |= asdict(result.memory) | {
                "gradient_error": result.gradient_error,
                "marginal_error": result.marginal_error,
                "warned_of_convergence": not result.converged,
                "note": result.note,
            }
            rows.append(row)
        return rows


def run_trial(trial: Trial, effort: Effort) -> Outcome:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # recorded in the results instead
        contenders = trial.contenders()
        results = _inspect(contenders)
        if trial.timed:
            _take_turns(contenders, results, effort)
    return Outcome(trial, results)


def _inspect(contenders: dict[str, Contender]) -> dict[str, Result]:
    """Memory and accuracy. These runs are also the warm-up."""
    results = {}
    references: dict[tuple[Layer, int], Tensor] = {}
    for name, contender in contenders.items():
        memory = measure_memory(contender.layer, Arguments((contender.x,), {}))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            output, gradient = _output_and_gradient(contender.layer, contender.x)
        converged = not any(issubclass(each.category, ConvergenceWarning) for each in caught)
        results[name] = result = Result(memory, converged=converged, note=contender.note)
        if contender.marginal_error is not None:
            result.marginal_error = contender.marginal_error(output)
        if contender.exact is not None:
            key = (contender.exact, id(contender.x))
            if key not in references:
                references[key] = _output_and_gradient(contender.exact, contender.x.double())[1]
            reference = references[key]
            result.gradient_error = float((gradient - reference).norm() / reference.norm())
    return results


def _output_and_gradient(layer: Layer, x: Tensor) -> tuple[Tensor, Tensor]:
    x = x.detach().requires_grad_()
    output = layer(x)
    return output.detach(), torch.autograd.grad(output, x, probe_gradients([output]))[0]


def _take_turns(
    contenders: dict[str, Contender], results: dict[str, Result], effort: Effort
) -> None:
    names = list(contenders)
    deadline = perf_counter() + effort.seconds
    with _collector_paused():
        for round_ in range(effort.most_rounds):
            if round_ >= effort.fewest_rounds and perf_counter() > deadline:
                break
            # In a fixed order, one would always inherit a heavy neighbour's cold caches.
            for name in Random(round_).sample(names, len(names)):
                contender = contenders[name]
                forward, backward = measure_time(contender.layer, Arguments((contender.x,), {}))
                results[name].forward_ms.append(forward)
                results[name].backward_ms.append(backward)


@contextmanager
def _collector_paused() -> Iterator[None]:
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
