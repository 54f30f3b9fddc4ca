"""Which variant did best, whether its lead means anything, and what it costs, in words."""

from collections.abc import Sequence
from dataclasses import dataclass

from ddn_apps.reporting.comparison import CLEAN, Comparison, Condition, Stat, Variant
from ddn_apps.reporting.tables import byte_size, rounded

_MOST_RIVALS_NAMED = 3
_NOUNS = {"occluded": "area", "unmatched": "points"}


@dataclass(frozen=True)
class Finding:
    """The variant with the highest mean under one condition. `clear` if it leads every other."""

    condition: Condition
    leader: Variant
    accuracy: Stat
    clear: bool
    lead: str
    cost: str

    @property
    def heading(self) -> str:
        rank = "Best" if self.clear else "Highest"
        if self.condition == CLEAN:
            return f"{rank} on clean data"
        return f"{rank} with {self.condition.label} {_NOUNS.get(self.condition.kind, 'outliers')}"


def findings(comparison: Comparison) -> list[Finding]:
    return [_finding(comparison, condition) for condition in comparison.headline_conditions()]


def _finding(comparison: Comparison, condition: Condition) -> Finding:
    scored = [(v, stat) for v in comparison.variants if (stat := v.accuracy(condition))]
    (leader, best), *others = sorted(scored, key=lambda pair: -pair[1].mean)
    clear, lead = _lead(best, others)
    return Finding(condition, leader, best, clear, lead, _cost(leader, comparison.variants))


def _lead(best: Stat, others: Sequence[tuple[Variant, Stat]]) -> tuple[bool, str]:
    if not others:
        return False, "No other setting was tested this way."
    runner_up, second = others[0]
    points = 100 * (best.mean - second.mean)
    if points < 0.05:
        gap = f"Level with {runner_up.name}"
    else:
        gap = f"{points:.1f} points ahead of {runner_up.name}"
    if best.std is None or second.std is None:
        return False, f"{gap}, but one seed cannot tell a lead from chance."
    rivals = [
        variant.name
        for variant, stat in others
        if best.mean - stat.mean <= max(best.std + (stat.std or 0), 0.0005)
    ]
    if rivals == [runner_up.name]:
        return False, f"No clear winner. {gap}, within the spread over seeds."
    if rivals:
        verb = "is" if len(rivals) == 1 else "are"
        return False, f"No clear winner: {_listed(rivals)} {verb} within the spread over seeds."
    return True, f"{gap}, more than the spread over seeds."


def _listed(names: Sequence[str]) -> str:
    if len(names) > _MOST_RIVALS_NAMED:
        named = _MOST_RIVALS_NAMED - 1
        names = [*names[:named], f"{len(names) - named} others"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _cost(leader: Variant, variants: Sequence[Variant]) -> str:
    time = leader.gradient_ms()
    if time is None:
        return "Its cost was not measured."
    text = f"Its layer takes {rounded(time.mean)} ms a step"
    times = {v.name: stat.mean for v in variants if (stat := v.gradient_ms()) and stat.mean > 0}
    if len(times) > 1:
        fastest = min(times, key=times.__getitem__)
        ratio = time.mean / times[fastest]
        text += " (the least here)" if ratio <= 1 else f" ({ratio:.1f}× {fastest})"
    if share := leader.cost("step_share"):
        text += f", {share.mean:.1%} of the step,"
    if saved := leader.cost("saved_bytes"):
        text += f" and keeps {byte_size(saved.mean)} for the backward pass"
    return text.rstrip(",") + "."
