"""The general node with inequalities, against projections that autograd can differentiate."""

import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

from ddn_apps.layers import ConvergenceWarning, DeclarativeNode
from tests.layers.test_declarative import gradients_of_a_penalty, noise, value_and_gradients

PRECISIONS = pytest.mark.parametrize(
    ("dtype", "tol"), [(torch.float64, 1e-9), (torch.float32, 1e-4)]
)


class Projection(DeclarativeNode):
    def objective(self, x, *sizes, y):
        return (y - x).square().sum(1)


class Ball(Projection):
    def solve(self, x, radius):
        return x * radius / x.norm(dim=1, keepdim=True).maximum(radius)

    def inequalities(self, x, radius, y):
        return y.square().sum(1, keepdim=True) - radius**2


class BallByNorm(Ball):
    def inequalities(self, x, radius, y):
        return y.norm(dim=1, keepdim=True) - radius


class BallInOtherUnits(Ball):
    """Stated twice, beside a bound that is infinitely far."""

    def objective(self, x, radius, y):
        return 1e6 * super().objective(x, y=y)

    def inequalities(self, x, radius, y):
        g = super().inequalities(x, radius, y)
        return torch.cat([1e-6 * g, 1e3 * g, y - torch.inf], 1)


class LinearOnBall(Ball):
    def solve(self, x, radius):
        return x * radius / x.norm(dim=1, keepdim=True)

    def objective(self, x, radius, y):
        return -(x * y).sum(1)


class Simplex(Projection):
    def solve(self, x, total):
        sums = x.sort(1, descending=True).values.cumsum(1) - total
        return (x - (sums / torch.arange(1, x.shape[1] + 1)).amax(1, keepdim=True)).relu()

    def constraints(self, x, total, y):
        return y.sum(1, keepdim=True) - total

    def inequalities(self, x, total, y):
        return -y


class SimplexWithNeedlessBounds(Simplex):
    """At a vertex more constraints meet than there are unknowns."""

    def inequalities(self, x, total, y):
        return torch.cat([-y, y - total], 1)


class Box(Projection):
    def solve(self, x, side):
        return x.clamp(-side, side)

    def inequalities(self, x, side, y):
        return torch.cat([y - side, -y - side], 1)


class LinearOnBox(Box):
    def solve(self, x, side):
        return x.sign() * side

    def objective(self, x, side, y):
        return -(x * y).sum(1)


# From well inside each set to far outside it.
X = noise(24, 5) * torch.logspace(-1.5, 1, 24, dtype=torch.float64)[:, None]
SIZE = 1 + noise(24, 1, seed=1).abs()
NODES = [
    Ball(),
    BallByNorm(),
    BallInOtherUnits(),
    LinearOnBall(),
    Simplex(),
    SimplexWithNeedlessBounds(),
    Box(),
    LinearOnBox(),
]


def jacobian(node, x, size):
    return torch.autograd.functional.jacobian(lambda x: node(x, size), x)[0, :, 0]


def test_the_samples_have_different_active_sets():
    assert set((Simplex().solve(X, SIZE) == 0).sum(1).tolist()) == {0, 1, 2, 3, 4}
    assert set((X.norm(dim=1) > SIZE[:, 0]).tolist()) == {False, True}


@PRECISIONS
@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
@pytest.mark.parametrize("node", NODES, ids=lambda node: type(node).__name__)
def test_derivatives_match_the_closed_form_at_any_scale(node, scale, dtype, tol):
    for derivatives in (value_and_gradients, gradients_of_a_penalty):
        expected = derivatives(node.solve, X, SIZE)
        found = derivatives(
            lambda x, size: node(scale * x, scale * size) / scale, X.to(dtype), SIZE.to(dtype)
        )
        for ours, exact in zip(found, expected, strict=True):
            assert_close(ours.double(), exact, atol=tol * max(1, exact.abs().max()), rtol=0)


@pytest.mark.parametrize("node", [Ball(), Simplex()], ids=["ball", "simplex"])
def test_gradcheck(node):
    xs = [x[4::7].clone().requires_grad_() for x in (X, SIZE)]
    assert torch.autograd.gradcheck(node, xs, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(node, xs, fast_mode=True)


def test_float32_tells_a_near_miss_from_a_light_touch_beside_large_entries():
    x = torch.tensor([[1 - 1e-5, 1 + 1e-5, -1e6, 0.0]])
    assert_close(jacobian(Box(), x, torch.ones(1, 1)), torch.tensor([1.0, 0, 0, 1]).diag())


def test_the_centre_of_the_ball():
    x, radius = torch.zeros(1, 3), torch.ones(1, 1)
    assert_close(jacobian(Ball(), x, radius), torch.eye(3))
    with pytest.raises(ValueError, match="non-finite derivative"):
        jacobian(BallByNorm(), x, radius)


@PRECISIONS
def test_a_zero_multiplier_counts_as_inactive(dtype, tol):
    x, one = noise(50, 5).to(dtype), torch.ones(50, 1, dtype=dtype)
    v = noise(50, 5, seed=9).to(dtype)
    on_sphere = x / x.norm(dim=1, keepdim=True)
    assert_close(value_and_gradients(Ball(), on_sphere, one)[1], v, atol=tol, rtol=0)
    on_face = x.masked_fill(torch.arange(5) < 2, -torch.inf).softmax(1)
    for shift in (0, 0.3):
        gradient = value_and_gradients(Simplex(), on_face + shift, one)[1]
        assert_close(gradient, v - v.mean(1, keepdim=True), atol=tol, rtol=0)


@pytest.mark.parametrize("error", [-1e-5, 1e-5], ids=["outside", "inside"])
@pytest.mark.parametrize("node", NODES, ids=lambda node: type(node).__name__)
def test_a_solver_may_stop_just_off_the_boundary(node, error):
    class Rough(type(node)):
        def solve(self, x, size):
            return torch.lerp(super().solve(x, size), size / 5, error)

    expected = value_and_gradients(node.solve, X, SIZE)
    assert_close(value_and_gradients(Rough(), X, SIZE), expected, atol=1e-3, rtol=1e-3)


def test_quadratic_programs_solved_by_scipy_against_finite_differences():
    class Program(DeclarativeNode):
        def solve(self, x, root, a):
            def solve_one(x, root, a):
                return minimize(
                    lambda y: (((root @ (y - x)) ** 2).sum(), 2 * root.T @ root @ (y - x)),
                    0 * x,
                    jac=True,
                    constraints={"type": "ineq", "fun": lambda y: 1 - a @ y, "jac": lambda y: -a},
                    tol=1e-14,
                ).x

            samples = zip(x.numpy(), root.numpy(), a.numpy(), strict=True)
            return torch.stack([torch.from_numpy(solve_one(*sample)) for sample in samples])

        def objective(self, x, root, a, y):
            return (root @ (y - x)[:, :, None]).square().sum((1, 2))

        def inequalities(self, x, root, a, y):
            return (a * y[:, None]).sum(2) - 1

    xs = noise(20, 4), torch.eye(4) + noise(20, 4, 4, seed=1) / 3, noise(20, 12, 4, seed=2)
    xs = [x.requires_grad_() for x in xs]
    assert torch.autograd.gradcheck(Program(), xs, eps=1e-4, atol=1e-4, fast_mode=True)


@pytest.mark.parametrize(
    ("node", "wrong", "message"),
    [
        (Ball, lambda x, size: x, "breaks an inequality"),
        (Ball, LinearOnBall().solve, "wrong sign"),
        (LinearOnBox, lambda x, size: -x.sign() * size, "wrong sign"),
        (Ball, lambda x, size: Ball().solve(x, size / 2), "not stationary"),
    ],
)
def test_a_wrong_solution_is_warned_of(node, wrong, message):
    node = node()
    node.solve = wrong
    with pytest.warns(ConvergenceWarning) as caught:
        value_and_gradients(node, X, SIZE)
    assert message in str(caught[0].message)
