"""Higher derivatives, `torch.func`, compiling and exporting."""

import io
import math

import pytest
import torch
from torch import func, nn
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.testing import assert_close

from ddn_apps.layers import (
    OptimalTransport,
    PartialAssignment,
    UnbalancedTransport,
    optimal_transport,
    partial_assignment,
    unbalanced_transport,
)
from tests.layers.transport.reference import LOOSE, double_inputs, generated_costs, relative_error
from tests.layers.transport.test_module import value_and_gradient

LAYERS = [
    lambda **options: OptimalTransport(8.0, **options),
    lambda **options: PartialAssignment(8.0, dustbin=0.5, log=True, **options),
    lambda **options: UnbalancedTransport((0.5, math.inf), 8.0, learn_gamma=True, **options),
]
FIXED = {"tol": 0, "max_iter": 2}
every_layer = pytest.mark.parametrize("make", LAYERS, ids=["balanced", "dustbins", "unbalanced"])


def results(solution):
    return solution.plan, solution.log_plan.nan_to_num(neginf=0.0), solution.value


@pytest.mark.parametrize(
    ("kind", "size"),
    [("balanced", (3, 4)), ("balanced", (3, 1)), ("dustbins", (3, 2)), ("unbalanced", (4, 3))],
)
def test_second_and_forward_derivatives(kind, size):
    allowed = torch.ones(size).double()
    allowed[0, 0] = 1 if size[1] == 1 else torch.inf

    def solve(cost, r, c, gamma, extra):
        cost, gamma, real = cost + allowed, 3 * gamma, torch.arange(size[0]) != 1
        if kind == "balanced":
            return results(
                optimal_transport(cost, r, c * torch.arange(size[1], 0, -1) ** -2.0, gamma=gamma)
            )
        if kind == "dustbins":
            return results(partial_assignment(cost, 2 * extra, row_mask=real, gamma=gamma))
        return results(unbalanced_transport(cost, r * real, c, rho=(extra, 2.0), gamma=gamma))

    inputs = double_inputs((2, *size), (2, size[0]), (size[1],), (2,), ())
    assert gradcheck(solve, inputs, fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(solve, inputs, fast_mode=True, check_fwd_over_rev=True)


@pytest.mark.parametrize("gamma", [5.0, 100.0])
def test_a_float32_hessian_vector_product(gamma):
    cost, (v, direction) = generated_costs("distances", 1, 40, 40), torch.randn(2, 1, 40, 40)

    def gradient(x):
        return grad((optimal_transport(x, gamma=gamma).plan * v).sum(), x, create_graph=True)[0]

    (found,) = grad(gradient(cost.requires_grad_()), cost, direction)
    ahead, behind = (gradient(cost.double() + step * direction.double()) for step in (1e-6, -1e-6))
    assert relative_error(found, (ahead - behind) / 2e-6) < 1e-2


@pytest.mark.may_warn(LOOSE)
@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("gamma", [2.0, 40.0])
@pytest.mark.parametrize("shape", [(9, 9), (50, 70)])
@every_layer
def test_the_fast_forms_agree_with_the_plain_one(make, shape, gamma, log):
    layer, cost = make(), generated_costs("distances", 2, *shape)
    layer.gamma, layer.log = gamma, log
    direction = torch.randn_like(cost)
    out, tangent = func.jvp(layer, (cost,), (direction,))  # forward mode is the plain form
    v = tangent.detach().sign()
    (gradient,) = grad(layer(cost.requires_grad_()), cost, v)
    assert out.dtype == tangent.dtype
    assert_close((gradient * direction).sum(), (tangent * v).sum(), rtol=1e-3, atol=0)


@pytest.mark.parametrize("options", [{}, FIXED, {**FIXED, "backward": "unrolled"}])
@every_layer
def test_torch_func(make, options):
    layer, costs = make(**options).double(), torch.rand(3, 2, 3, 4).double()
    masks = torch.tensor([[True, True, True], [True, False, True], [False, True, True]])

    def loss(cost, mask):
        return layer(cost, mask).nan_to_num(neginf=0.0).sin().sum()

    looped = [
        grad(loss(x.requires_grad_(), mask), x)[0]
        for x, mask in zip(costs.clone(), masks, strict=True)
    ]
    assert_close(func.vmap(func.grad(loss))(costs, masks), torch.stack(looped))
    assert_close(func.vmap(layer, (None, 0))(costs[0], masks)[1], layer(costs[0], masks[1]))
    expected = torch.autograd.functional.jacobian(layer, costs[0, 0])
    assert_close(func.jacrev(layer)(costs[0, 0]), expected)
    assert_close(func.jacfwd(layer)(costs[0, 0]), expected)


def test_every_way_to_a_hessian():
    def loss(cost):
        return optimal_transport(cost, gamma=3.0).plan.square().sum()

    cost = torch.rand(2, 3).double()
    expected = torch.autograd.functional.hessian(loss, cost)
    assert_close(func.hessian(loss)(cost), expected)
    assert_close(func.jacfwd(func.jacfwd(loss))(cost), expected)
    assert_close(torch.autograd.functional.hessian(loss, cost, vectorize=True), expected)


def test_vectorized_jacobians_and_the_meta_device():
    layer, cost, jacobian = (
        OptimalTransport(3.0),
        torch.rand(2, 3),
        torch.autograd.functional.jacobian,
    )
    assert_close(jacobian(layer, cost, vectorize=True), jacobian(layer, cost))
    assert layer(cost.to("meta")).shape == cost.shape


def test_vmap_over_gamma_and_the_value():
    cost, gammas = torch.rand(3, 4), torch.tensor([1.0, 50.0])
    found = func.vmap(func.grad(lambda gamma: optimal_transport(cost, gamma=gamma).value))(gammas)
    values = optimal_transport(cost.expand(2, 3, 4), gamma=gammas.requires_grad_()).value
    assert_close(found, grad(values.sum(), gammas)[0])


@pytest.mark.parametrize("options", [{}, FIXED])
@every_layer
def test_compile_makes_one_graph(make, options):
    torch._dynamo.reset()
    layer = make(**options)
    compiled = torch.compile(layer, backend="aot_eager", fullgraph=True)
    value_and_gradient(compiled, torch.rand(2, 3, 4))
    with torch._dynamo.config.patch(error_on_recompile=True):
        cost = 3 * torch.rand(2, 3, 4)
        assert_close(
            value_and_gradient(compiled, cost),
            value_and_gradient(layer, cost),
            atol=1e-4,
            rtol=1e-4,
        )
        assert layer.last_converged.shape == (2,)


def test_compile_with_every_result_and_a_changing_gamma():
    def model(cost, r, gamma):
        solution = optimal_transport(cost, r, gamma=gamma)
        again = optimal_transport(cost + 0.01, r, gamma=gamma, start=solution)
        return (solution.plan * again.log_plan).sum() + solution.value.sum()

    torch._dynamo.reset()
    compiled = torch.compile(model, backend="aot_eager", fullgraph=True)
    for step, gamma in enumerate([2.0, 3.0, 5.0, 7.0]):
        inputs = double_inputs((3, 4), (2, 3))
        # PyTorch itself compiles once more when a Python number first changes.
        with torch._dynamo.config.patch(error_on_recompile=step > 1):
            assert_close(
                grad(compiled(*inputs, gamma), inputs), grad(model(*inputs, gamma), inputs)
            )
    with pytest.raises(ValueError, match=r"cost .* nan"):
        compiled(inputs[0] * torch.nan, inputs[1], 7.0)


@pytest.mark.parametrize("options", [{}, FIXED])
@every_layer
def test_export_save_and_load(make, options):
    layer, file = make(**options), io.BytesIO()
    example = torch.rand(2, 3, 4), torch.ones(2, 3, dtype=torch.bool)
    batch = {0: torch.export.Dim("batch")}
    program = torch.export.export(layer, example, dynamic_shapes=(batch, batch))
    assert ("ddn_apps" in program.graph_module.code.replace("/ddn_apps", "")) == (not options)
    torch.export.save(program, file)
    cost, mask = 5 * torch.rand(5, 3, 4), torch.arange(3).expand(5, 3) > 0
    assert_close(
        torch.export.load(file).module()(cost, mask), layer(cost, mask), atol=1e-4, rtol=1e-4
    )


class Matcher(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.ModuleList([make(**FIXED) for make in LAYERS])

    def forward(self, cost, mask):
        return [layer(cost, mask) for layer in self.layers]


def test_onnx(path):
    runtime = pytest.importorskip("onnxruntime")
    pytest.importorskip("onnxscript")
    if path == "pytorch":
        pytest.skip("the graph is the same on both paths")
    model, example = Matcher().eval(), (torch.rand(2, 3, 4), torch.ones(2, 3, dtype=torch.bool))
    exported = torch.onnx.export(model, example, dynamo=True, verbose=False)
    session = runtime.InferenceSession(exported.model_proto.SerializeToString())
    cost, mask = 5 * torch.rand(2, 3, 4), torch.arange(3) >= torch.arange(2)[:, None]
    cost[~mask], cost[0, 0, 0] = torch.nan, torch.inf
    found = session.run(None, {"cost": cost.numpy(), "mask": mask.numpy()})
    assert_close([torch.tensor(x) for x in found], model(cost, mask), atol=1e-4, rtol=1e-4)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("backward", ["auto", "unrolled"])
def test_tracing_is_refused(backward):
    with pytest.raises(RuntimeError, match=r"torch\.export"):
        torch.jit.trace(OptimalTransport(backward=backward), torch.rand(3, 4))
