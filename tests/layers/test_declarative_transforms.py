"""The general node under `torch.func`, compilation, export and tracing."""

import io

import numpy as np
import pytest
import torch
from torch import func, nn
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint

from ddn_apps.layers import ConvergenceWarning, DeclarativeNode
from tests.layers.test_declarative import (
    Ridge,
    Sphere,
    gradients_of_a_penalty,
    noise,
    value_and_gradients,
)
from tests.layers.test_declarative_inequalities import SIZE, Ball, Simplex, X

X, SIZE = X[4::7].contiguous(), SIZE[4::7].contiguous()


class Root(DeclarativeNode):
    """The cube root of `gain * x`, by a loop that stops when it has converged."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(2.0, dtype=torch.float64))

    def solve(self, x):
        y = torch.ones_like(x)
        while (y**3 - self.gain * x).abs().max() > 1e-13:
            y = (2 * y + self.gain * x / y**2) / 3
        return y

    def objective(self, x, y):
        return (y**4 / 4 - self.gain * x * y).sum(1)


class RootByNumpy(Root):
    def solve(self, x):
        return torch.from_numpy(np.cbrt(self.gain.item() * x.numpy()))


class RootByOptimiser(Root):
    def solve(self, x):
        y = nn.Parameter(torch.ones_like(x))
        optimiser = torch.optim.LBFGS(
            [y], max_iter=99, tolerance_change=0, line_search_fn="strong_wolfe"
        )

        def closure():
            loss = self.objective(x, y).sum()
            (y.grad,) = torch.autograd.grad(loss, y)
            return loss

        optimiser.step(closure)
        return y


def root(x, gain=2.0):
    return (gain * x) ** (1 / 3)


def loss_of(layer):
    return lambda *xs: layer(*xs).sin().sum()


def each_sample(function):
    return func.vmap(lambda *xs: function(*(x[None] for x in xs)))


TRANSFORMS = {
    "grad": lambda layer: func.grad(loss_of(layer)),
    "jacrev": func.jacrev,
    "jacfwd": func.jacfwd,
    "jvp": lambda layer: lambda *xs: func.jvp(layer, xs, tuple(x.cos() for x in xs)),
    "hessian": lambda layer: func.hessian(loss_of(layer)),
    "reverse twice": lambda layer: func.jacrev(func.grad(loss_of(layer))),
    "forward twice": lambda layer: func.jacfwd(func.jacfwd(loss_of(layer))),
}
VMAPS = {
    "vmap": each_sample,
    "vmap of grad": lambda layer: each_sample(func.grad(loss_of(layer))),
    "grad of vmap": lambda layer: func.grad(loss_of(each_sample(layer))),
    "backward of vmap": lambda layer: lambda *xs: value_and_gradients(each_sample(layer), *xs),
}


@pytest.mark.parametrize("name", TRANSFORMS | VMAPS)
@pytest.mark.parametrize("node", [Ball(), Simplex()], ids=["ball", "simplex"])
def test_torch_func(node, name):
    transform = (TRANSFORMS | VMAPS)[name]
    assert_close(transform(node)(X, SIZE), transform(node.solve)(X, SIZE))


@pytest.mark.parametrize("node", [Root(), RootByNumpy(), RootByOptimiser()], ids=type)
def test_any_solver_works_under_every_transform(node):
    x = X.abs() + 1
    for transform in (TRANSFORMS | VMAPS).values():
        assert_close(transform(node)(x), transform(root)(x), atol=1e-6, rtol=0)
    for wrapped in (
        torch.compile(lambda x: node(x + 0), backend="aot_eager"),
        lambda x: checkpoint(node, x, use_reentrant=False),
    ):
        assert_close(value_and_gradients(wrapped, x), value_and_gradients(root, x))


def test_functional_call_reaches_the_parameters():
    x, gain = X.abs() + 1, torch.tensor(3.0, dtype=torch.float64)
    found = func.jacrev(lambda gain: func.functional_call(RootByNumpy(), {"gain": gain}, x))(gain)
    assert_close(found, root(x, gain) / (3 * gain))

    node, xs = Ridge(), (noise(3, 6, 4), noise(3, 6, seed=1))
    ensemble = func.vmap(lambda strength: func.functional_call(node, {"strength": strength}, xs))
    assert_close(ensemble(torch.tensor([2.0, 0.5]).double())[1], node.solve(*xs))


def test_second_derivatives_by_three_backward_passes_and_under_checkpointing():
    found, expected = (
        torch.autograd.functional.hvp(loss_of(f), X, X.cos()) for f in (Sphere(), Sphere().solve)
    )
    assert_close(found, expected)
    found = gradients_of_a_penalty(lambda x: checkpoint(Sphere(), x, use_reentrant=False), X)
    assert_close(found, gradients_of_a_penalty(Sphere().solve, X))


@pytest.mark.parametrize("jacobian", [func.jacrev, func.jacfwd])
def test_a_third_derivative_is_refused(jacobian):
    with pytest.raises(RuntimeError, match="no third"):
        jacobian(jacobian(jacobian(loss_of(Sphere()))))(X[:1, :2])


def test_an_objective_that_torch_func_cannot_take_works_without_it():
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x**2

        @staticmethod
        def backward(ctx, v):
            return 2 * v * ctx.saved_tensors[0]

    node = Sphere()
    node.objective = lambda x, y: Square.apply(y - x).sum(1)
    for layer in (node, torch.compile(node, backend="aot_eager")):
        assert_close(value_and_gradients(layer, X), value_and_gradients(node.solve, X))


def test_one_graph_serves_every_active_set_and_keeps_the_checks():
    torch.compiler.reset()
    node = Simplex()
    compiled = torch.compile(node, fullgraph=True, backend="aot_eager")
    value_and_gradients(compiled, X, SIZE)
    with torch.compiler.set_stance("fail_on_recompile"):
        for x in (X, X / 9, -9 * X):
            expected = value_and_gradients(node.solve, x, SIZE)
            assert_close(value_and_gradients(compiled, x, SIZE), expected)
        with pytest.raises(ValueError, match="must be finite"):
            value_and_gradients(compiled, X * torch.nan, SIZE)
        with pytest.warns(ConvergenceWarning):
            value_and_gradients(compiled, X, -SIZE)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("with_gradient", [False, True])
def test_export(with_gradient, strict):
    node, file = Simplex(), io.BytesIO()
    with torch.set_grad_enabled(with_gradient):
        torch.export.save(torch.export.export(node, (X, SIZE), strict=strict), file)
    file.seek(0)
    loaded = torch.export.load(file).module()
    assert_close(loaded(-X, SIZE), node(-X, SIZE))
    if with_gradient:
        with pytest.raises(RuntimeError, match="exported DeclarativeNode has no gradient"):
            value_and_gradients(loaded, -X, SIZE)


def test_what_cannot_be_recorded_is_refused():
    x = X.abs() + 1
    with pytest.raises(RuntimeError, match=r"Use torch\.export"):
        torch.jit.trace(Sphere(), x)
    torch.compiler.reset()
    with pytest.raises(RuntimeError, match=r"(?i)data-dependent"):
        torch.compile(Root(), fullgraph=True, backend="aot_eager")(x)
    with pytest.raises(RuntimeError, match=r"(?i)data-dependent"):
        torch.export.export(Root(), (x,))
    with pytest.raises(RuntimeError, match="numpy"):
        torch.export.export(RootByNumpy(), (x,))
