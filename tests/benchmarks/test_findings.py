import pytest

from ddn_apps.benchmarks.findings import findings_of
from ddn_apps.benchmarks.trials import Goal, Outcome, Result, Trial
from ddn_apps.gradient_cost.meter import Memory


def outcome(study, position=None, goals=(), converged=True, **costs):
    """Each contender's one number serves as its time and its memory."""
    results = {
        name: Result(
            Memory(cost, 0, cost), 4, converged=converged, forward_ms=[cost], backward_ms=[0]
        )
        for name, cost in costs.items()
    }
    return Outcome(Trial(study, "case", dict, position, goals), results)


@pytest.mark.parametrize(
    ("bound", "converged", "met"),
    [
        ({"at_most": 3}, True, True),
        ({"at_most": 2.9}, True, False),
        ({"at_least": 3}, True, True),
        ({"at_least": 3.1}, True, False),
        ({"at_most": 3}, False, False),
        ({}, True, None),
    ],
)
def test_a_target_is_met_only_within_its_bound_by_a_finished_solve(bound, converged, met):
    goals = [Goal("label", "ours", "theirs", **bound)]
    (finding,) = findings_of([outcome("targets", None, goals, converged, ours=6, theirs=2)])
    assert finding.ratio.median == 3 and finding.met is met


@pytest.mark.parametrize(("slowest", "met"), [(4, [True] * 3), (8, [True, False, False])])
def test_the_mean_of_the_cases_is_geometric_and_has_its_own_bound(slowest, met):
    goals = [Goal("label", "ours", "theirs", at_most=4, mean_at_most=1.5)]
    cases = [outcome("targets", None, goals, ours=ours, theirs=2) for ours in (1, 2 * slowest)]
    findings = findings_of(cases)
    assert findings[-1].ratio.median == pytest.approx((0.5 * slowest) ** 0.5)
    assert [finding.met for finding in findings] == met


def test_kept_memory_is_a_multiple_of_the_input():
    goals = [Goal("label", "ours", at_most=1.2, quantity="kept")]
    (finding,) = findings_of([outcome("targets", None, goals, ours=5)])
    assert (finding.ratio.median, finding.met) == (1.25, False)


def test_claims_on_time_are_judged_at_each_batchs_largest_size():
    outcomes = [
        outcome("batch_1", 500, block=10, unrolled=9, full=15),
        outcome("batch_1", 50, block=10, unrolled=1, full=100),
        outcome("batch_16", 100, block=10, unrolled=5, full=30),
    ]
    assert [finding.met for finding in findings_of(outcomes)] == [True, False, False, True]


@pytest.mark.parametrize(
    ("block", "met", "note"),
    [
        (4.5, True, "at 5 iterations; lighter from 5 on"),
        (0.5, True, "at 5 iterations; lighter from 1 on"),
        (7, False, "at 5 iterations; lighter from 10 on"),
        (11, False, "at 5 iterations; heavier at 10"),
    ],
)
def test_the_claim_on_memory_says_where_the_lines_cross(block, met, note):
    outcomes = [outcome("iterations", n, block=block, unrolled=n) for n in (1, 4, 5, 10)]
    (finding,) = findings_of(outcomes)
    assert (finding.met, finding.note) == (met, note)
