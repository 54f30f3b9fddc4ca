import random
import threading

import numpy as np
import pytest
import torch
from pytorch_lightning import seed_everything
from pytorch_lightning.plugins import MixedPrecision
from torch import nn
from torch.utils.checkpoint import checkpoint

from ddn_apps.gradient_cost import GradientCost
from tests.gradient_cost.known_layers import (
    BATCH,
    INPUT_BYTES,
    WIDTH,
    Clock,
    Rows,
    Solver,
    Spend,
    Task,
    batches,
    fit,
)

pytestmark = [
    pytest.mark.filterwarnings("ignore:::pytorch_lightning"),
    pytest.mark.filterwarnings("error:GradientCost"),
]


def metrics_of(task, **options):
    cost = GradientCost({"layer": "layer"})
    fit(task, cost, **options)
    return {name.removeprefix("grad_cost/layer/"): value for name, value in cost.summary().items()}


def pick(metrics, *names):
    return pytest.approx([metrics[name] for name in names], abs=1e-6)


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_every_metric_of_a_known_layer_however_short_the_run(steps):
    metrics = metrics_of(Task(Solver("approx")), steps=steps)
    assert metrics.pop("grad_norm") > 0
    assert metrics == pytest.approx(
        {
            "forward_ms": 3,
            "backward_ms": 5,
            "step_share": 8 / 20,
            "saved_bytes": INPUT_BYTES,
            "peak_bytes": 2 * INPUT_BYTES + BATCH,
            "iterations": 7,
            "converged": 5 / 6,
            "gradient_error": 0.25,
        }
    )


@pytest.mark.parametrize("loss_scale", [None, 64.0])
def test_grad_norm_is_that_of_the_unscaled_loss(loss_scale):
    task = Task(nn.Tanh())
    x = task.before(batches()[0])
    (gradient,) = torch.autograd.grad((2 * task.after(x.tanh())).square().mean(), x)
    plugins = []
    if loss_scale:
        plugins = [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", loss_scale))]
    metrics = metrics_of(task, steps=1, plugins=plugins)
    assert metrics["grad_norm"] == pytest.approx(gradient.norm().item(), rel=1e-2)
    assert pick(metrics, "iterations", "converged") == [0, 1]


def test_a_frozen_input_costs_no_backward_pass_and_still_has_an_error():
    metrics = metrics_of(Task(Solver("approx"), frozen=True))
    names = "backward_ms", "saved_bytes", "grad_norm", "gradient_error"
    assert pick(metrics, *names) == [0, 0, 0, 0.25]


def test_a_layer_called_twice_costs_twice():
    metrics = metrics_of(Task(Solver(), lambda layer, x: layer(Spend.apply(layer(x), 5, 7))))
    names = "forward_ms", "backward_ms", "saved_bytes", "step_share", "iterations"
    assert pick(metrics, *names) == [6, 10, 2 * INPUT_BYTES, 16 / 40, 7]


def test_accumulated_batches_add_time_but_not_memory():
    metrics = metrics_of(Task(Solver()), accumulate_grad_batches=2)
    names = "forward_ms", "backward_ms", "saved_bytes", "step_share"
    assert pick(metrics, *names) == [6, 10, INPUT_BYTES, 8 / 20]


def test_validation_between_the_batches_of_a_step_is_not_counted():
    class Validated(Task):
        def validation_step(self, batch, batch_idx):
            self.layer(batch)

        def val_dataloader(self):
            return torch.utils.data.DataLoader(batches(1), batch_size=None)

    metrics = metrics_of(Validated(Solver()), accumulate_grad_batches=2, val_check_interval=1)
    assert pick(metrics, "forward_ms", "step_share") == [6, 8 / 20]


class Matcher(nn.Module):
    """Takes keywords and masks, and returns a tuple with -inf in its padding."""

    def __init__(self):
        super().__init__()
        self.solver = Solver("approx")

    def forward(self, *, scores, mask):
        return self.solver(scores).masked_fill(~mask, -torch.inf), mask.sum(), self.solver.backward


@pytest.mark.parametrize("frozen", [False, True])
def test_keywords_tuples_and_infinite_padding(frozen):
    def use(layer, x):
        return layer(scores=x, mask=torch.arange(WIDTH).expand_as(x) > 1)[0].sigmoid()

    metrics = metrics_of(Task(Matcher(), use, frozen))
    assert pick(metrics, "backward_ms", "iterations") == [0 if frozen else 5, 7]
    assert metrics["gradient_error"] == pytest.approx(0.25)


def test_an_output_view_that_is_changed_in_place_afterwards():
    layer = nn.Sequential(Solver("approx"), nn.Unflatten(1, (2, -1)))
    metrics = metrics_of(Task(layer, lambda layer, x: layer(x).relu_().flatten(1)))
    assert pick(metrics, "backward_ms", "gradient_error") == [5, 0.25]


@pytest.mark.parametrize("view", [lambda x: x, lambda x: x.T], ids=["tensor", "view"])
def test_an_in_place_layer_measures_like_its_plain_twin(view):
    def metrics(inplace):
        seed_everything(0)
        return metrics_of(Task(nn.ReLU(inplace), lambda layer, x: view(layer(view(x)))))

    names = "grad_norm", "saved_bytes", "gradient_error"
    plain = metrics(False)
    assert plain["grad_norm"] > 0
    assert pick(metrics(True), *names) == [plain[name] for name in names]


def test_the_error_is_taken_with_the_real_incoming_gradient():
    class WrongOnTheLeft(Solver):
        def forward(self, x):
            left, right = x.chunk(2, dim=1)
            return torch.cat([super().forward(left), right], dim=1)

    for unused, error in ((slice(WIDTH // 2), 0), (slice(WIDTH // 2, None), 0.25)):
        task = Task(WrongOnTheLeft("approx"))
        task.after.weight.data[:, unused] = 0
        assert metrics_of(task, steps=1)["gradient_error"] == pytest.approx(error, abs=1e-6)


def test_the_error_shows_what_autocast_costs():
    assert metrics_of(Task(nn.Linear(WIDTH, WIDTH)))["gradient_error"] < 1e-6
    half = metrics_of(Task(nn.Linear(WIDTH, WIDTH)), precision="bf16-mixed")
    assert 1e-4 < half["gradient_error"] < 3e-2


def test_a_layer_tied_to_its_batch_size_is_compared_whole():
    layer = nn.Sequential(Solver("approx"), nn.Unflatten(0, (BATCH, 1)), nn.Flatten())
    assert metrics_of(Task(layer))["gradient_error"] == pytest.approx(0.25)


def test_a_layer_with_integer_input_is_compared_at_its_parameters():
    layer = nn.Sequential(nn.Embedding(WIDTH, WIDTH), Solver("approx"))
    metrics = metrics_of(Task(layer, lambda layer, x: layer(x.argmax(1))))
    assert pick(metrics, "backward_ms", "gradient_error") == [5, 0.25]


@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_counts_one_forward_pass(reentrant):
    def use(layer, x):
        return checkpoint(lambda x: layer(x).sin(), x, use_reentrant=reentrant)

    metrics = metrics_of(Task(Solver("approx"), use))
    assert pick(metrics, "forward_ms", "backward_ms", "gradient_error") == [3, 5, 0.25]


class Restless(nn.Module):
    """Draws from every generator, keeps statistics and remembers its output."""

    def __init__(self):
        super().__init__()
        self.parts = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH), nn.Dropout())

    def forward(self, x):
        self.output = self.parts(x) * x.cumprod(1) + random.random() + np.random.rand()
        return (self.output + torch.rand(())).tanh()


@pytest.mark.parametrize("options", [{}, {"precision": "bf16-mixed", "accumulate_grad_batches": 2}])
def test_training_is_bit_for_bit_the_same(options):
    def run(*callbacks):
        seed_everything(0)
        task, seen = Task(Restless(), lambda layer, x: x + layer(x) + layer(x.sin())), []
        task.layer.parts.register_forward_hook(lambda *_: seen.append(1))
        fit(task, *callbacks, steps=6, **options)
        assert not task.layer._forward_hooks and not task.layer._forward_pre_hooks
        others = torch.tensor([random.random(), np.random.rand(), len(seen)])
        return [*task.state_dict().values(), torch.get_rng_state(), others]

    cost = GradientCost({"layer": "layer", "norm": "layer.parts.1"}, every_n_steps=1)
    assert all(map(torch.equal, run(), run(cost)))
    assert len(cost.summary()) == 18


class Locked(nn.Tanh):
    def __init__(self):
        super().__init__()
        self.lock = threading.Lock()


class SingleOnly(nn.Module):
    def forward(self, x):
        return x @ torch.eye(WIDTH, dtype=torch.float32)


class Given(nn.Module):
    def forward(self, x, anything):
        return x.tanh()


@pytest.mark.parametrize(
    ("layer", "use", "count"),
    [(Locked, None, 6), (SingleOnly, None, 8), (Given, lambda f, x: f(x, threading.Lock()), 6)],
)
def test_a_layer_that_cannot_be_replayed_costs_only_those_metrics(layer, use, count):
    with pytest.warns(UserWarning, match="GradientCost: cannot .* 'layer'"):
        metrics = metrics_of(Task(layer(), use))
    assert len(metrics) == count and "gradient_error" not in metrics


def test_a_layer_that_is_never_called_is_named():
    with pytest.warns(UserWarning, match="'layer' was not called"):
        assert metrics_of(Task(Solver(), lambda layer, x: x)) == {}


def test_a_compiled_model_trains_on_and_says_what_it_cannot_see():
    compiled = torch.compile(lambda layer, x: layer(x), backend="eager", fullgraph=True)
    with pytest.warns(UserWarning, match="compiled code"):
        assert metrics_of(Task(nn.Tanh(), compiled)) == {}


def test_non_finite_metrics_are_left_out():
    metrics = metrics_of(Task(Solver(), lambda layer, x: layer(x) * torch.inf), steps=1)
    assert "grad_norm" not in metrics and np.isfinite(list(metrics.values())).all()


def test_warm_up_does_not_skew_the_summary():
    task = Task(Solver())

    def slow_start(*_):
        Clock.milliseconds += 1000 * (task.global_step < 2)

    task.layer.register_forward_hook(slow_start)
    assert metrics_of(task, steps=3)["forward_ms"] == pytest.approx(3)


def test_sampled_steps_go_to_every_logger():
    task, loggers = Task(Solver()), [Rows(), Rows()]
    fit(task, GradientCost({"it": task.layer}, every_n_steps=5), steps=27, logger=loggers)
    rows = loggers[0].rows
    assert rows == loggers[1].rows
    assert [step - 1 for step, _ in rows] == [0, 1, 2, 4, 5, 10, 15, 20, 25]
    assert [step - 1 for step, row in rows if "grad_cost/it/peak_bytes" in row] == [0, 5, 25]


def test_a_resumed_run_logs_the_same_rows_and_summary(tmp_path):
    def run(steps, ckpt_path=None):
        seed_everything(0)
        Clock.milliseconds = 0
        cost = GradientCost({"layer": "layer"}, every_n_steps=3)
        task = Task(Solver("approx"))
        return fit(task, cost, steps=steps, ckpt_path=ckpt_path, limit_train_batches=1), cost

    whole, whole_cost = run(12)
    first, _ = run(8)
    first.save_checkpoint(tmp_path / "last.ckpt")
    torch.load(tmp_path / "last.ckpt", weights_only=True)
    second, second_cost = run(12, tmp_path / "last.ckpt")
    expected = [(step, pytest.approx(row)) for step, row in whole.logger.rows]
    assert first.logger.rows + second.logger.rows == expected
    assert second_cost.summary() == pytest.approx(whole_cost.summary())


def test_mistakes_are_named():
    with pytest.raises(ValueError, match=r"every_n_steps .* 0"):
        GradientCost({"layer": "layer"}, every_n_steps=0)
    with pytest.raises(ValueError, match="layers must map names"):
        GradientCost(["layer"])
    with pytest.raises(ValueError, match=r"layers\['pool'\] is 'layer.pol'"):
        fit(Task(Solver()), GradientCost({"pool": "layer.pol"}))


@pytest.mark.parametrize("name", ["_autograd._get_sequence_nr", "_current_graph_task_id"])
def test_training_goes_on_if_a_private_function_of_torch_has_gone(name, monkeypatch):
    monkeypatch.delattr(f"torch._C.{name}")
    task = Task(Solver("auto"))
    with pytest.warns(UserWarning, match="cannot measure the cost of 'layer'"):
        assert metrics_of(task, steps=3) == {}
    assert task.trainer.global_step == 3
