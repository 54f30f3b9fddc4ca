"""Small inputs with closed-form answers, each a kind of fault found in other libraries."""

import math
from contextlib import nullcontext

import pytest
import torch
from torch.testing import assert_close

from ddn_apps.layers import ConvergenceWarning, optimal_transport, partial_assignment
from tests.layers.transport.reference import LOOSE

S = torch.tensor([[0.0, 1.0], [1.0, 0.0]])
PLAN = torch.tensor([[0.365529, 0.134471], [0.134471, 0.365529]])
EXACT = ["auto", "cg", "block", "full"]


def leaf(x):
    return x.clone().requires_grad_()


def tiled(matrix, copies):
    """Every point repeated, which takes a 2 × 2 problem down the path for large ones."""
    return matrix.repeat_interleave(copies, 0).repeat_interleave(copies, 1)


@pytest.mark.parametrize("copies", [1, 40])
@pytest.mark.parametrize(
    ("cost", "gamma", "plan"),
    [
        (S, 1, PLAN),
        (S - 1000, 1, PLAN),
        (S + 1e6, 1, PLAN),
        (S + torch.tensor([0.0, 200.0]), 1, PLAN),
        (torch.tensor([[0.0, 200.0], [0.0, 200.0]]), 1, torch.full((2, 2), 0.25)),
        (200 * S, 1, torch.eye(2) / 2),
        (S + 1, 1000, torch.eye(2) / 2),
    ],
)
def test_plans(cost, gamma, plan, copies):
    found = optimal_transport(tiled(cost, copies), gamma=gamma).plan * copies**2
    assert_close(found, tiled(plan, copies), atol=1e-5, rtol=0)


@pytest.mark.parametrize("backward", [*EXACT, "approx", "unrolled"])
@pytest.mark.parametrize("scale", [200, 1e4])
def test_a_sharp_plan_has_finite_gradients(backward, scale):
    cost, r, c, gamma = map(leaf, (scale * S, torch.ones(2), torch.ones(2), torch.tensor(1.0)))
    optimal_transport(cost, r, c, gamma=gamma, backward=backward).plan.backward(torch.randn(2, 2))
    assert cost.grad.abs().max() < 1e-20 or backward == "approx"
    assert all(x.grad.abs().max() < 10 for x in (cost, r, c, gamma))


@pytest.mark.parametrize("cost", [200 * S, [[0, 100], [300, 0]], [[7, 237], [200, 30]]])
def test_the_logarithm_of_a_tiny_entry(cost):
    log_plan = optimal_transport(torch.as_tensor(cost).float()).log_plan
    assert_close(log_plan, -200 * S - math.log(2), atol=1e-3, rtol=0)


@pytest.mark.parametrize("backward", EXACT)
@pytest.mark.parametrize("scale", [50, 200, 5000])
def test_the_gradient_through_a_tiny_entry(backward, scale):
    cost = leaf(scale * S)
    # Between entries that underflow, only the symmetry of this problem makes the answer right.
    with pytest.warns(ConvergenceWarning, match=LOOSE) if scale > 700 else nullcontext():
        log_plan = optimal_transport(cost, backward=backward).log_plan
    (-log_plan[0, 1]).backward()
    assert_close(cost.grad, S - 0.5)


def test_slow_convergence():
    r = torch.tensor([0.9, 0.1])
    plan = optimal_transport(S, r, gamma=100).plan
    assert_close(plan, torch.tensor([[0.5, 0.4], [0.0, 0.1]]), atol=1e-5, rtol=0)
    with pytest.warns(ConvergenceWarning):
        cut_short = optimal_transport(S, r, gamma=100, max_iter=1)
    assert not cut_short.converged and cut_short.error > 0.1 and cut_short.iterations == 1


@pytest.mark.parametrize("backward", [*EXACT, "unrolled"])
def test_gradients_of_the_plan(backward):
    cost, t = leaf(S), leaf(torch.tensor(0.0))
    r = torch.stack([0.5 + t, 0.5 - t])
    optimal_transport(cost, r, backward=backward).plan[0, 0].backward()
    assert cost.grad[0, 0].item() == pytest.approx(-0.049153, abs=1e-6)
    assert t.grad.item() == pytest.approx(0.5, abs=1e-5)


def test_padding():
    pad = (0, 1, 0, 1)
    cost, r = leaf(torch.nn.functional.pad(S, pad, value=math.nan)), leaf(torch.tensor([1.0, 1, 0]))
    plan = optimal_transport(cost, r, r).plan
    assert_close(plan, torch.nn.functional.pad(PLAN, pad), atol=1e-6, rtol=0)
    plan[0, 0].backward()
    assert not cost.grad[2].any() and not cost.grad[:, 2].any() and r.grad[2] == 0


def test_dustbin():
    dustbin = leaf(torch.tensor(0.0))
    match = partial_assignment(torch.tensor([[-2.0]]), dustbin).plan[0, 0]
    match.backward()
    assert match.item() == pytest.approx(0.731059, abs=1e-5)
    assert dustbin.grad.item() == pytest.approx(0.731059 * (1 - 0.731059) / 2, abs=1e-5)
