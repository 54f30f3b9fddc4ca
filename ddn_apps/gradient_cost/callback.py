"""The Lightning callback: which steps are sampled, and where their metrics go."""

import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from statistics import median
from typing import Any

import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch import nn

from ddn_apps.gradient_cost.recorder import Recorder
from ddn_apps.gradient_cost.replay import gradient_error, memory_metrics
from ddn_apps.gradient_cost.stopwatch import Stopwatch

METRICS = (
    "forward_ms",
    "backward_ms",
    "saved_bytes",
    "peak_bytes",
    "step_share",
    "iterations",
    "converged",
    "grad_norm",
    "gradient_error",
)
WARM_UP_STEPS = 2
PERIODS_PER_REPLAY = 4


class GradientCost(Callback):
    """Logs what some layers' gradients cost, as `grad_cost/NAME/METRIC`.

    Args:
        layers: maps each logged name to a submodule, or to its dotted path in the
            LightningModule, as in `{"pool": "model.pool"}`.
        every_n_steps: optimizer steps from one timed step to the next. Memory and gradient
            error cost more, and are taken a quarter as often.

    Examples:
        >>> from pytorch_lightning import Trainer
        >>> trainer = Trainer(callbacks=[GradientCost({"pool": "model.pool"})], logger=False)
    """

    def __init__(self, layers: Mapping[str, nn.Module | str], *, every_n_steps: int = 50) -> None:
        if not isinstance(layers, Mapping) or not all(
            isinstance(layer, nn.Module | str) for layer in layers.values()
        ):
            raise ValueError(f"layers must map names to modules or dotted paths, got {layers!r}")
        if not isinstance(every_n_steps, int) or every_n_steps < 1:
            raise ValueError(f"every_n_steps must be a positive integer, got {every_n_steps!r}")
        self.layers = dict(layers)
        self.every_n_steps = every_n_steps
        self._warm_up: dict[str, float] = {}
        self._samples: dict[str, list[float]] = {}
        self._warned: set[str] = set()
        # The step being recorded, which spans several batches under gradient accumulation.
        self._step = 0
        self._loss_scale = 1.0
        self._recorders: dict[str, Recorder] = {}
        self._batch_times: list[Stopwatch] = []

    def summary(self) -> dict[str, float]:
        """Each metric's median. The first two steps count only where no later one gave it."""
        return self._warm_up | {name: median(values) for name, values in self._samples.items()}

    @property
    def state_key(self) -> str:
        return self._generate_state_key(layers=sorted(self.layers))

    def state_dict(self) -> dict[str, Any]:
        samples = {name: list(values) for name, values in self._samples.items()}
        return {"warm_up": dict(self._warm_up), "samples": samples}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._warm_up = dict(state_dict["warm_up"])
        self._samples = {name: list(values) for name, values in state_dict["samples"].items()}

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for name in self.layers:
            self._find(name, pl_module)

    def on_train_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: Any, batch_idx: int
    ) -> None:
        if not self._batch_times:
            # Each of several optimizers advances the step, so a batch may cover more than one.
            steps = range(
                trainer.global_step, trainer.global_step + max(len(trainer.optimizers), 1)
            )
            if not self.layers or not any(map(self._is_timed, steps)):
                return
            self._start_step(trainer, pl_module, replay=any(map(self._is_replayed, steps)))
        for recorder in self._recorders.values():
            recorder.paused = False
        self._batch_times.append(Stopwatch(pl_module.device))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        if not self._batch_times:
            return
        self._batch_times[-1].stop()
        for recorder in self._recorders.values():
            recorder.paused = True  # validation can come between the batches of one step
            recorder.keep_calls = False  # one batch's graph is all that is ever alive
        if trainer.global_step != self._step:
            self._report(trainer, self._finish_step(trainer, pl_module))

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._stop_recording()

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._stop_recording()

    def _is_timed(self, step: int) -> bool:
        """Every n-th step, and powers of two before that, so that a short run has metrics too."""
        period, remainder = divmod(step, self.every_n_steps)
        return remainder == 0 or (period == 0 and step.bit_count() == 1)

    def _is_replayed(self, step: int) -> bool:
        period, remainder = divmod(step, self.every_n_steps)
        return step == 0 or (remainder == 0 and period % PERIODS_PER_REPLAY == 1)

    def _find(self, name: str, pl_module: LightningModule) -> nn.Module:
        layer = self.layers[name]
        try:
            return pl_module.get_submodule(layer) if isinstance(layer, str) else layer
        except AttributeError as error:
            raise ValueError(f"layers[{name!r}] is {layer!r}, but {error}") from None

    def _start_step(self, trainer: Trainer, pl_module: LightningModule, *, replay: bool) -> None:
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        self._loss_scale = 1.0 if scaler is None else scaler.get_scale()
        self._step = trainer.global_step
        for name in self.layers:
            with self._survive(f"the cost of {name!r}"):
                layer = self._find(name, pl_module)
                self._recorders[name] = Recorder(layer, pl_module.device, keep_calls=replay)

    def _stop_recording(self) -> None:
        for recorder in self._recorders.values():
            recorder.close()
        self._recorders, self._batch_times = {}, []

    def _finish_step(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, float]:
        recorders = self._recorders
        step_ms = sum(watch.milliseconds for watch in self._batch_times) - sum(
            watch.milliseconds for recorder in recorders.values() for watch in recorder.overhead
        )
        self._stop_recording()

        found: dict[str, float] = {}
        for name, recorder in recorders.items():
            metrics = {}
            with self._survive(f"the cost of {name!r}"):
                metrics = recorder.metrics()
                if not metrics:
                    self._warn(
                        f"{name!r} was not called in a sampled step, or only in compiled code"
                    )
            if not metrics:
                continue
            metrics["step_share"] = (metrics["forward_ms"] + metrics["backward_ms"]) / step_ms
            metrics["grad_norm"] /= self._loss_scale
            if recorder.copy_error is not None:
                self._warn(f"cannot copy the arguments of {name!r}: {recorder.copy_error}")
            elif recorder.calls:
                layer = self._find(name, pl_module)
                with self._survive(f"the memory of {name!r}"):
                    # In training mode a copy might wait for other ranks, to share its statistics.
                    metrics |= memory_metrics(layer, recorder.calls, in_eval=trainer.world_size > 1)
                with self._survive(f"the gradient error of {name!r}"):
                    metrics["gradient_error"] = gradient_error(layer, recorder.calls)
            found |= {f"grad_cost/{name}/{metric}": value for metric, value in metrics.items()}
        return found

    def _report(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        metrics = {name: value for name, value in metrics.items() if math.isfinite(value)}
        if trainer.world_size > 1:
            metrics = self._worst_over_ranks(trainer, metrics)
        if self._step < WARM_UP_STEPS:
            self._warm_up |= metrics
        else:
            for name, value in metrics.items():
                self._samples.setdefault(name, []).append(value)
        if metrics:
            for logger in trainer.loggers:
                logger.log_metrics(dict(metrics), step=trainer.global_step)

    def _worst_over_ranks(self, trainer: Trainer, metrics: dict[str, float]) -> dict[str, float]:
        """One collective of a fixed size, whichever metrics each rank could take."""
        names = [f"grad_cost/{layer}/{metric}" for layer in self.layers for metric in METRICS]
        mine = [metrics.get(name, math.nan) for name in names]
        gathered = trainer.strategy.all_gather(
            torch.tensor(mine, dtype=torch.float64, device=trainer.strategy.root_device)
        )
        worst = {}
        for name, by_rank in zip(names, gathered.T.tolist(), strict=True):
            if known := [value for value in by_rank if not math.isnan(value)]:
                worst[name] = min(known) if name.endswith("/converged") else max(known)
        return worst

    @contextmanager
    def _survive(self, what: str) -> Iterator[None]:
        """A layer can fail in any way on being copied or run again. That costs only a metric."""
        try:
            yield
        except Exception as error:
            self._warn(f"cannot measure {what}", f": {type(error).__name__}: {error}")

    def _warn(self, problem: str, detail: str = "") -> None:
        if problem not in self._warned:
            self._warned.add(problem)
            warnings.warn(f"GradientCost: {problem}{detail}", stacklevel=2)
