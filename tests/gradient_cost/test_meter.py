from dataclasses import dataclass

import pytest
import torch
from torch import nn

from ddn_apps.gradient_cost import Cost, measure, stopwatch
from tests.gradient_cost.known_layers import Solver, Spend

SIZE = 4 * 1000


@pytest.fixture
def x():
    return torch.linspace(-1, 1, 1000).requires_grad_()


def test_a_layer_of_known_cost(x):
    cost = measure(Solver(), x)
    assert (cost.forward_ms, cost.backward_ms) == pytest.approx((3, 5))
    assert cost.saved_bytes == SIZE
    assert cost.backward_peak_bytes == cost.peak_bytes == 2 * SIZE + 1000  # and the bool statuses


@pytest.mark.parametrize(
    ("layer", "inputs_kept"),
    [
        (lambda x: x + 1, 0),
        (lambda x: x * x, 1),
        (lambda x: x[:10].sin() + x[10:20].sin(), 1),
        (lambda x: x.sin().sin().sin(), 3),
        (lambda x: x.exp().detach() + x, 0),
        (torch.relu_, 1),
    ],
    ids=["nothing", "saved twice", "two views", "chain", "dead branch", "in place"],
)
def test_saved_bytes_count_each_block_of_memory_that_is_still_kept(x, layer, inputs_kept):
    assert measure(layer, x).saved_bytes == inputs_kept * SIZE


def test_peak_counts_temporaries_only_while_they_live(x):
    def layer(x):
        for _ in range(3):
            x = x.repeat(10).view(10, -1).sum(0)
        return x

    assert measure(layer, x).forward_peak_bytes == (1 + 10 + 1) * SIZE


def test_views_and_in_place_operations_allocate_nothing(x):
    assert measure(lambda x: x.add_(1).view(10, -1).T, x).forward_peak_bytes == 0


@pytest.mark.parametrize(
    "select",
    [
        lambda x, _: x.max(0).values,
        lambda x, index: x[index],
        lambda x, index: x.gather(0, index),
        lambda x, index: x.index_select(0, index),
    ],
    ids=["max", "index", "gather", "index_select"],
)
def test_the_gradient_of_a_selection_is_one_input_in_size(x, select):
    assert SIZE < measure(select, x, torch.tensor([3])).backward_peak_bytes < 1.01 * SIZE


def test_a_frozen_input_has_no_backward_cost(x):
    cost = measure(lambda x: Spend.apply(x, 3, 5), x.detach())
    assert cost == Cost(0, SIZE, 0, forward_ms=pytest.approx(3), backward_ms=0)


def test_keywords_and_structured_results(x):
    @dataclass
    class Result:
        parts: tuple
        count: int

    def function(*, layer, inputs):
        return Result((layer(inputs["x"]), layer(inputs["x"]), inputs["x"].argmax()), 2)

    assert measure(function, layer=Solver(), inputs={"x": x}).backward_ms == pytest.approx(10)


def test_the_backward_pass_stops_at_the_layer_and_reaches_captured_tensors(x):
    earlier = Spend.apply(x, 0, 100)
    assert measure(Solver(), earlier).backward_ms == pytest.approx(5)
    assert measure(lambda: Spend.apply(earlier, 3, 5)).backward_ms == pytest.approx(5)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_grad_mode_does_not_matter(x, mode):
    with mode():
        assert measure(torch.sin, x).saved_bytes == SIZE


def test_nothing_is_left_changed():
    layer = nn.Sequential(nn.ReLU(inplace=True), nn.BatchNorm1d(4), nn.Dropout())
    x = torch.randn(8, 4, requires_grad=True)

    def state():
        return [x.detach().clone(), torch.get_rng_state(), *map(torch.clone, layer.buffers())]

    before = state()
    measure(layer, x)
    assert all(map(torch.equal, before, state()))
    assert all(tensor.grad is None for tensor in (x, *layer.parameters()))


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_on_cuda(monkeypatch):
    monkeypatch.delattr(stopwatch, "perf_counter")
    x = torch.ones(2**16, device="cuda", requires_grad=True)
    cost = measure(torch.exp, x)
    assert cost.saved_bytes == cost.forward_peak_bytes == x.nbytes
    assert cost.backward_peak_bytes == 2 * x.nbytes
    assert min(cost.forward_ms, cost.backward_ms) > 0


def test_what_a_first_call_sets_up_is_not_the_layers_memory():
    workspace = []

    def with_workspace(x):  # as cuBLAS has
        workspace[:] = workspace or [torch.empty(100_000)]
        return x.exp()

    x = torch.randn(10, requires_grad=True)
    assert measure(with_workspace, x).peak_bytes == measure(torch.exp, x).peak_bytes
