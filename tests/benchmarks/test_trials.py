import warnings

import pytest
import torch

from ddn_apps.benchmarks.trials import Contender, Effort, Result, Trial, run_trial
from ddn_apps.gradient_cost import stopwatch
from ddn_apps.layers import ConvergenceWarning
from tests.gradient_cost.known_layers import Clock, Spend

X = torch.ones(100, requires_grad=True)


def run(contenders, effort=(3, 3, 0)):
    return run_trial(Trial("study", "case", lambda: contenders), Effort(*effort))


def test_rows_give_the_known_cost_of_each_contender(monkeypatch):
    monkeypatch.setattr(stopwatch, "perf_counter", Clock.seconds)
    contenders = {
        "fast": Contender(lambda x: Spend.apply(x, 1, 1), X),
        "slow": Contender(lambda x: Spend.apply(x, 3, 5, 1.5), X, exact=lambda x: 2 * x),
    }
    fast, slow = run(contenders).rows()
    expected = {"forward_ms": 3, "backward_ms": 5, "total_ms": 8, "time_ratio": 4, "rounds": 3}
    expected |= {"saved_bytes": 400, "backward_peak_bytes": 800, "gradient_error": 0.5}
    assert {name: slow[name] for name in expected} == pytest.approx(expected)
    assert fast["gradient_error"] is None and slow["time_ratio_to"] == "fast"


@pytest.mark.parametrize(("seconds", "rounds"), [(0, 5), (1e6, 9)])
def test_contenders_warm_up_and_then_take_turns(seconds, rounds):
    calls = []
    contenders = {name: Contender(lambda x, n=name: calls.append(n) or 2 * x, X) for name in "abc"}
    run(contenders, (5, 9, seconds))
    warm_up, turns = "".join(calls[:6]), "".join(calls[6:])
    assert warm_up == "aabbcc"
    assert [set(turns[at : at + 3]) for at in range(0, len(turns), 3)] == [set("abc")] * rounds
    assert all(pair in turns for pair in ("ab", "ba", "ac", "ca", "bc", "cb"))


def test_a_slow_spell_of_the_machine_cancels_in_the_ratio():
    ours = Result(None, forward_ms=[2, 20, 2], backward_ms=[1, 10, 1])
    theirs = Result(None, forward_ms=[1, 10, 1], backward_ms=[0, 0, 0])
    assert ours.time_over(theirs) == (3, 3, 3)


@pytest.mark.filterwarnings("error")
def test_a_missed_tolerance_is_recorded_and_not_printed():
    def stalls(x):
        warnings.warn("stalled", ConvergenceWarning, stacklevel=1)
        return 2 * x

    results = run({"stalls": Contender(stalls, X), "fine": Contender(torch.sin, X)}).results
    assert not results["stalls"].converged and results["fine"].converged
