"""Verdicts computed from the measurements: on targets, on checks and on the paper's claims."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from math import inf

from ddn_apps.benchmarks.trials import Goal, Outcome, Quartiles

# Ten times the input no longer fits the same caches, so time is allowed more than memory.
GROWTH_GOALS = (
    Goal("time at ten times the size", "large", "small", at_most=20),
    Goal("peak memory at ten times the size", "large", "small", at_most=11, memory=True),
)
TRAINABLE_SHARE = 1.0  # a layer that costs no more than its encoder at most doubles a step

TIME_CLAIMS = (
    Goal("about as fast as unrolling: block / unrolled", "block", "unrolled", at_most=1.5),
    Goal("much faster than the full inverse: full / block", "full", "block", at_least=2),
)
MEMORY_CLAIM = Goal(
    "lighter than unrolling beyond four iterations: block / unrolled",
    "block",
    "unrolled",
    at_most=1,
    memory=True,
)
CLAIMED_ITERATIONS = 4


@dataclass(frozen=True)
class Finding:
    """One ratio set against its goal. `section` is "targets", "checks" or "claims"."""

    section: str
    goal: Goal
    case: str
    ratio: Quartiles
    converged: bool
    note: str = ""

    @property
    def target(self) -> str:
        if self.goal.at_most is not None:
            return f"≤ {self.goal.at_most:g}×"
        return "" if self.goal.at_least is None else f"≥ {self.goal.at_least:g}×"

    @property
    def met(self) -> bool | None:
        """None for a ratio given without a target. An unfinished solve meets nothing."""
        if not self.target:
            return None
        within = (self.goal.at_least or 0) <= self.ratio.median <= (self.goal.at_most or inf)
        return within and self.converged

    def row(self) -> dict[str, object]:
        return {
            "section": self.section,
            "comparison": self.goal.label,
            "case": self.case,
            "ratio": self.ratio.median,
            "ratio_q1": self.ratio.low,
            "ratio_q3": self.ratio.high,
            "at_most": self.goal.at_most,
            "at_least": self.goal.at_least,
            "met": self.met,
            "note": self.note,
        }


def findings_of(outcomes: Sequence[Outcome]) -> list[Finding]:
    found = [
        _judge(outcome.trial.study, goal, outcome)
        for outcome in outcomes
        for goal in outcome.trial.goals
        if goal.contender in outcome.results  # POT may be missing
    ]
    labels = [finding.goal.label for finding in found]
    found.sort(key=lambda finding: labels.index(finding.goal.label))
    return [*found, *_claims(outcomes)]


def _judge(section: str, goal: Goal, outcome: Outcome, remark: str = "") -> Finding:
    contender, baseline = outcome.results[goal.contender], outcome.results[goal.baseline]
    if goal.memory:
        ratio = Quartiles.of([contender.memory.peak_bytes / baseline.memory.peak_bytes])
    else:
        ratio = contender.time_over(baseline)
    converged = contender.converged and baseline.converged
    notes = [remark, contender.note, "" if converged else "did not converge"]
    if contender.note and None not in (contender.marginal_error, baseline.marginal_error):
        errors = f"{contender.marginal_error:.0e}, ours {baseline.marginal_error:.0e}"
        notes.append(f"error {errors}")
    note = "; ".join(filter(None, notes))
    return Finding(section, goal, outcome.trial.case, ratio, converged, note)


def _claims(outcomes: Sequence[Outcome]) -> Iterator[Finding]:
    """Time is judged at each batch's largest size, and memory at its worst iteration count."""

    def study(name: str) -> dict[float, Outcome]:
        return {each.trial.position or 0: each for each in outcomes if each.trial.study == name}

    for goal in TIME_CLAIMS:
        for by_size in filter(None, (study("batch_1"), study("batch_16"))):
            yield _judge("claims", goal, by_size[max(by_size)])

    if by_count := study("iterations"):
        ratios = {
            count: _judge("claims", MEMORY_CLAIM, outcome).ratio.median
            for count, outcome in by_count.items()
        }
        claimed = [count for count in ratios if count > CLAIMED_ITERATIONS]
        worst = max(claimed, key=ratios.__getitem__)
        last_heavier = max((count for count, ratio in ratios.items() if ratio > 1), default=0)
        lighter = [count for count in ratios if count > last_heavier]
        crossing = f"lighter from {min(lighter):g} on" if lighter else f"heavier at {max(ratios):g}"
        remark = f"at {worst:g} iterations; {crossing}"
        yield _judge("claims", MEMORY_CLAIM, by_count[worst], remark)
