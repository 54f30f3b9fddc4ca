from dataclasses import replace
from functools import partial

import pytest
import torch

from ddn_apps.benchmarks import pot
from ddn_apps.benchmarks.entrants import Entrants
from ddn_apps.benchmarks.runner import Effort, run_trial
from ddn_apps.benchmarks.sets import Sets
from ddn_apps.benchmarks.trials import Trial
from ddn_apps.benchmarks.workloads import (
    OTHER_WORKLOADS,
    POT_WORKLOADS,
    distances,
    marginal_error,
    matches,
)

CPU = torch.device("cpu")


def results(contenders):
    return run_trial(Trial("", "", lambda: contenders, timed=False), Effort(0, 0, 0)).results


def check_fewest_iterations(contender):
    one_fewer = partial(contender.layer, iterations=contender.layer.keywords["iterations"] - 1)
    enough, fewer = results(
        {"enough": contender, "fewer": replace(contender, layer=one_fewer)}
    ).values()
    assert enough.marginal_error <= 1e-5 < fewer.marginal_error and enough.gradient_error < 1e-3


def test_marginal_error_is_the_worst_samples_in_rows_plus_columns():
    plans = torch.tensor([[[0.25, 0.25], [0.25, 0.25]], [[0.5, 0.25], [0.125, 0.125]]])
    halves = torch.full((2,), 0.5)
    assert marginal_error(plans, halves, halves) == 0.5 + 0.25
    assert marginal_error(3 * plans, 3 * halves, 3 * halves) == 0.5 + 0.25


def test_both_layouts_hold_the_same_sets():
    first, last = (Sets(2, 3, 5, layout).generate(CPU) for layout in (False, True))
    assert torch.equal(first, last) and (first.stride(), last.stride()) == ((15, 5, 1), (15, 1, 3))


@pytest.mark.parametrize("workload", [*POT_WORKLOADS, *OTHER_WORKLOADS], ids=str)
def test_a_workload_is_the_same_on_every_run(workload):
    one_sample = workload._replace(shape=(1, *workload.shape[1:]))
    cost = one_sample.generate(CPU)
    assert cost.shape == one_sample.shape and torch.equal(cost, one_sample.generate(CPU))


@pytest.mark.parametrize(
    "workload",
    [distances(2, 6, 10), matches("", 2, 6, 2, width=8), matches("", 2, 6, 2, width=8, share=0.5)],
    ids=["plan", "log plan", "dustbins"],
)
def test_the_loop_poses_our_problem_and_its_error_comes_from_stopping_early(workload):
    entrants = Entrants(workload, CPU)
    short, long = results({count: entrants.loop(count) for count in (1, 200)}).values()
    assert long.gradient_error < 1e-4 and long.marginal_error < 1e-5
    assert short.gradient_error > 1e-2 and short.marginal_error > 1e-2


def test_the_papers_methods_share_a_precision_and_a_plan():
    methods = Entrants(distances(2, 6, 20), CPU, dtype=torch.float64).paper_methods(3)
    first, *others = (each.marginal_error for each in results(methods).values())
    assert first > 1e-3 and others == pytest.approx([first] * 3, rel=1e-10)


@pytest.mark.parametrize("gamma", [1, 20, 50])
def test_pot_is_given_just_the_iterations_that_it_needs(gamma):
    pytest.importorskip("ot")
    entrants = Entrants(distances(2, 12, gamma), CPU)
    check_fewest_iterations(entrants.accurate_pot()["POT, fewest iterations"])


def test_pot_solves_our_unbalanced_problem_with_just_the_iterations_that_it_needs():
    pytest.importorskip("ot")
    check_fewest_iterations(Entrants(distances(2, 12, 20), CPU).unbalanced(0.5)["POT"])


def test_pot_finds_our_value_and_its_gradient():
    pytest.importorskip("ot")
    contenders = Entrants(distances(2, 12, 20), CPU).on_the_value()
    ours, *theirs = (each.layer(each.x) for each in contenders.values())
    torch.testing.assert_close(theirs, [ours] * 3)
    assert max(each.gradient_error for each in results(contenders).values()) < 1e-4


def test_pot_stops_by_itself_only_where_we_say_it_can():
    ot = pytest.importorskip("ot")
    for gamma in (1, 20):
        cost = distances(2, 12, gamma).generate(CPU)
        iterations = ot.solve_batch(cost, reg=1 / gamma).log["n_iter"] + 1
        assert pot.next_check(iterations - 9) == pot.next_check(iterations) == iterations
        assert pot.next_check(iterations + 1) == iterations + 10
