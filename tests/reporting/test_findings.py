import pytest

from ddn_apps.reporting.findings import findings


@pytest.mark.parametrize(
    ("scores", "clear", "words"),
    [
        ({"huber": [0.90, 0.92], "max": [0.80, 0.82]}, True, "10.0 points ahead of pool=max, more"),
        ({"huber": [0.90, 0.92], "max": [0.88, 0.90]}, False, "No clear winner"),
        ({"huber": [0.9, 0.9], "max": [0.9, 0.9]}, False, "Level with pool=max"),
        ({"huber": [0.9], "max": [0.1]}, False, "one seed"),
        ({"huber": [0.90, 0.92], "max": [0.1]}, False, "one seed"),
        ({"huber": [0.9, 0.9], "max": [0.8, 0.8], "mean": [0.6, 0.95]}, False, "pool=mean is with"),
        ({"huber": [0.90, 0.92]}, False, "No other setting"),
    ],
)
def test_a_lead_is_claimed_only_beyond_the_spread(make_run, compared, scores, clear, words):
    for pool, accuracies in scores.items():
        for seed, accuracy in enumerate(accuracies):
            make_run(f"pool={pool} seed={seed}", accuracy)
    (finding,) = findings(*compared())
    assert finding.leader.name == "pool=huber"
    assert finding.clear == clear == finding.heading.startswith("Best")
    assert words in finding.lead


def test_each_kind_is_judged_at_the_largest_share_that_all_have(make_run, compared):
    def scores(**by_test):
        return {f"test/accuracy_{name}": value for name, value in by_test.items()}

    kind = "data.outlier_kind=cluster"
    make_run(f"pool=max {kind}", 0.9, scores(distant_30=0.1, outliers_5=0.8, outliers_40=0.6))
    make_run(
        f"pool=welsch {kind}",
        0.8,
        scores(distant_30=0.7, outliers_5=0.81, outliers_40=0.5, outliers_90=0.2),
    )
    assert [(found.condition.label, found.leader.name) for found in findings(*compared())] == [
        ("clean", "pool=max"),
        ("40% cluster", "pool=max"),
        ("30% distant", "pool=welsch"),
    ]


def test_cost_is_stated_against_the_fastest(make_run, compared):
    def cost(forward, backward):
        figures = {"forward_ms": forward, "backward_ms": backward, "saved_bytes": 2_500_000}
        return {f"grad_cost/pool/{name}": value for name, value in figures.items()}

    make_run("pool=huber", 0.9, cost(4, 2))
    make_run("pool=max", 0.8, cost(1.5, 0.5))
    (finding,) = findings(*compared())
    assert finding.cost == (
        "Its layer takes 6.00 ms a step (3.0× pool=max) and keeps 2.50 MB for the backward pass."
    )
