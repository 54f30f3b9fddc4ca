"""Unbalanced transport, against closed forms, its optimality conditions and POT."""

import math

import pytest
import torch
from torch import nn
from torch.autograd import grad, gradcheck
from torch.testing import assert_close

from ddn_apps.layers import (
    ConvergenceWarning,
    UnbalancedTransport,
    optimal_transport,
    unbalanced_transport,
)
from tests.layers.modes import assert_same_in_every_mode_and_copy
from tests.layers.transport.reference import LOOSE, double_inputs, generated_costs, relative_error
from tests.layers.transport.test_module import value_and_gradient

RHOS = [0.05, 2.0, (0.3, math.inf), (math.inf, 1.0), (100.0, 0.5)]


def pair(rho):
    return rho if isinstance(rho, tuple) else (rho, rho)


def test_one_pair():
    cost, r, c, gamma, first, second = 0.7, 2.0, 0.5, 3.0, 0.4, 1.5
    plan = unbalanced_transport(
        *map(torch.tensor, ([[cost]], [r], [c])), rho=(first, second), gamma=gamma
    ).plan
    weighted = math.log(r * c) / gamma + first * math.log(r) + second * math.log(c) - cost
    assert plan.item() == pytest.approx(math.exp(weighted / (1 / gamma + first + second)), 1e-5)


@pytest.mark.parametrize("rho", RHOS)
@pytest.mark.parametrize("shape", [(7, 9), (50, 40)])
def test_pot_agrees(shape, rho):
    ot = pytest.importorskip("ot")
    cost, r, c = double_inputs(shape, shape[:1], shape[1:])
    options = {"reg_type": "kl", "numItermax": 20_000, "stopThr": 1e-13}
    arrays = [x.detach().numpy() for x in (r, c, cost)]
    theirs = ot.unbalanced.sinkhorn_unbalanced(*arrays, 0.1, pair(rho), **options)
    assert_close(unbalanced_transport(cost, r, c, rho=rho, gamma=10).plan, torch.tensor(theirs))


@pytest.mark.parametrize("gamma", [1, 30, 1000, 10_000])
@pytest.mark.parametrize("rho", RHOS)
@pytest.mark.parametrize("shape", [(12, 20), (70, 66)])
def test_float32_plan_and_gradient(shape, rho, gamma):
    cost, v = generated_costs("distances", 1, *shape)[0], torch.randn(shape)
    r, c = (torch.randn(k).exp() / k for k in shape)
    exact = unbalanced_transport(cost.double(), r, c, rho=rho, gamma=gamma)
    plan, sums = exact.plan, [exact.plan.sum(1), exact.plan.sum(0)]

    # At the optimum this is a function of the row plus one of the column, zero on a soft side.
    slope = cost + (exact.log_plan - torch.outer(r.double(), c.double()).log()) / gamma
    for axis, mass, weight in zip((1, 0), (r, c), pair(rho), strict=True):
        if weight < math.inf:
            slope = slope + weight * (sums[1 - axis] / mass).log().unsqueeze(axis)
        else:
            assert_close(sums[1 - axis], mass.double())
    for axis, weight in zip((1, 0), pair(rho), strict=True):
        slope = slope - slope.mean(axis, keepdim=True) if weight == math.inf else slope
    assert slope.abs().max() < 1e-6

    stretch = [x * (1 + 1 / (gamma * weight)) for x, weight in zip(sums, pair(rho), strict=True)]
    matrix = torch.diag(torch.cat(stretch))
    matrix[: len(r), len(r) :], matrix[len(r) :, : len(r)] = plan, plan.T
    g = v * plan
    x = torch.linalg.solve(matrix, torch.cat([g.sum(1), g.sum(0)]))
    expected = -gamma * (g - plan * (x[: len(r), None] + x[len(r) :]))
    for backward in ("auto", "cg", "block", "full"):
        options = {"rho": rho, "gamma": gamma, "backward": backward}
        found = unbalanced_transport(cost.requires_grad_(), r, c, **options).plan
        assert relative_error(found, plan) < 1e-3
        assert relative_error(grad(found, cost, v)[0], expected) < 1e-2


@pytest.mark.parametrize("backward", ["auto", "cg", "full", "unrolled"])
@pytest.mark.parametrize("size", [(3, 4), (4, 2)])
def test_gradcheck(backward, size):
    def results(cost, r, c, gamma, first, second):
        options = {"rho": (first, second), "gamma": gamma, "backward": backward}
        solution = unbalanced_transport(cost, r, c, **options)
        return solution.plan, solution.log_plan, solution.value

    inputs = double_inputs((2, *size), (2, size[0]), (size[1],), (2,), (), (2,))
    assert gradcheck(results, inputs, fast_mode=True)


@pytest.mark.parametrize("gamma", [3.0, 300.0])
def test_gradcheck_on_a_large_problem_with_one_constraint(gamma):
    def results(cost, r, c, scale, rho):
        solution = unbalanced_transport(cost, r, c, rho=(rho, math.inf), gamma=gamma * scale)
        return solution.plan, solution.log_plan, solution.value

    assert gradcheck(results, double_inputs((40, 36), (40,), (36,), (), ()), fast_mode=True)


def test_two_constraints_are_balanced_transport():
    cost = torch.rand(3, 5, 6)
    found = unbalanced_transport(cost, rho=math.inf, gamma=20.0)
    expected = optimal_transport(cost, gamma=20.0)
    assert_close((found.plan, found.value), (expected.plan, expected.value))
    with pytest.warns(ConvergenceWarning):
        unequal = unbalanced_transport(cost, torch.ones(5), torch.ones(6), rho=math.inf)
    assert not unequal.converged.any() and unequal.plan.isfinite().all()


@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_iter": 100}, {"backward": "unrolled"}])
@pytest.mark.parametrize("size", [5, 40])
def test_padding_and_a_point_with_no_allowed_pair(size, options):
    cost, r = torch.rand(size, size), torch.ones(size) / size
    cost[0], r[0], cost[1] = torch.nan, 0, torch.inf
    found = unbalanced_transport(cost.requires_grad_(), r, rho=0.5, gamma=5.0, **options)
    expected = unbalanced_transport(cost[2:], r[2:], rho=0.5, gamma=5.0)
    assert_close(found.plan[2:], expected.plan, atol=1e-5, rtol=0)
    assert not found.plan[:2].any()
    # That point's whole mass is lost from the marginal, and from rcᵀ.
    assert_close(found.value, expected.value + (0.5 + 1 / 5.0) / size)
    (found.plan.square().sum() + found.value).backward()
    assert cost.grad.isfinite().all() and not cost.grad[:2].any()


@pytest.mark.may_warn(LOOSE)
def test_a_gradient_through_a_point_that_has_vanished_warns():
    cost = torch.tensor([[0.0, 50.0], [0.0, 50.0]], requires_grad=True)
    log_plan = unbalanced_transport(cost, rho=0.01, gamma=100.0).log_plan
    with pytest.warns(ConvergenceWarning, match="gradient"):
        log_plan[0, 1].backward()


@pytest.mark.parametrize("log", [False, True])
def test_the_module(log):
    layer, cost = UnbalancedTransport((0.5, 2.0), 4.0, log=log), torch.rand(2, 3, 4)
    expected = unbalanced_transport(cost, rho=(0.5, 2.0), gamma=4.0)
    assert_close(layer(cost), expected.log_plan if log else expected.plan)
    assert_same_in_every_mode_and_copy(layer, cost, value_and_gradient)


@pytest.mark.parametrize("wrap", [lambda rho: rho, lambda rho: (rho, math.inf)])
def test_the_module_learns_a_parameter(wrap):
    layer = UnbalancedTransport(wrap(nn.Parameter(torch.tensor(0.5))), 4.0)
    layer(torch.rand(3, 4))[0].sum().backward()
    (rho,) = layer.parameters()
    assert rho.grad != 0


@pytest.mark.parametrize(
    "rho", [0, -1.0, math.nan, None, "1", (1.0,), (1.0, 0), torch.ones(3), torch.tensor(-1.0)]
)
def test_a_bad_rho(rho):
    with pytest.raises(ValueError, match="rho"):
        unbalanced_transport(torch.rand(2, 3, 4), rho=rho)


def test_a_plan_too_heavy_for_float64_is_refused():
    with pytest.raises(ValueError, match="overflows"):
        unbalanced_transport(-100 - torch.rand(4, 4), rho=0.01, gamma=10.0)
