import pytest
import torch

from ddn_apps.benchmarks import peers
from ddn_apps.benchmarks.problems import Costs, marginal_error

CPU = torch.device("cpu")


def test_marginal_error_is_the_worst_samples_in_rows_plus_columns():
    plans = torch.tensor([[[0.25, 0.25], [0.25, 0.25]], [[0.5, 0.25], [0.125, 0.125]]])
    assert marginal_error(plans) == 0.5 + 0.25


@pytest.mark.parametrize("gamma", [1, 20, 50])
def test_pot_is_given_just_the_sweeps_that_it_needs(gamma):
    pytest.importorskip("ot")
    cost = Costs(2, 12, gamma).generate(CPU)
    sweeps = peers.fewest_pot_sweeps(cost, gamma, 1e-5)
    fewer, enough = (marginal_error(peers.pot_plan(cost, gamma, n)) for n in (sweeps - 1, sweeps))
    assert enough <= 1e-5 < fewer


def test_pot_stops_by_itself_only_where_we_say_it_can():
    ot = pytest.importorskip("ot")
    for gamma in (1, 20):
        cost = Costs(2, 12, gamma).generate(CPU)
        sweeps = ot.solve_batch(cost, reg=1 / gamma).log["n_iter"] + 1
        assert peers.next_pot_check(sweeps - 9) == peers.next_pot_check(sweeps) == sweeps
        assert peers.next_pot_check(sweeps + 1) == sweeps + 10
