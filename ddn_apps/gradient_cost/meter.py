"""The time and memory of one call's forward and backward passes."""

import random
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass
from statistics import median
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ddn_apps.gradient_cost.graph import Subgraph, backpropagate, next_node_number, probe_gradients
from ddn_apps.gradient_cost.memory import PeakMemory, SavedTensors
from ddn_apps.gradient_cost.stopwatch import Stopwatch
from ddn_apps.gradient_cost.tensors import Arguments, detached_copy, map_tensors, tensors_in

TIMED_RUNS = 5


@dataclass(frozen=True)
class Memory:
    """One call's bytes. Both peaks count from what was allocated before the forward pass."""

    saved_bytes: int
    forward_peak_bytes: int
    backward_peak_bytes: int

    @property
    def peak_bytes(self) -> int:
        return max(self.forward_peak_bytes, self.backward_peak_bytes)


@dataclass(frozen=True)
class Cost(Memory):
    """One call's bytes and times.

    Attributes:
        forward_ms: the time of the forward pass.
        backward_ms: the time of the backward pass.
        saved_bytes: what autograd keeps for the backward pass.
        forward_peak_bytes: the most that the forward pass has allocated at once.
        backward_peak_bytes: the same for the backward pass, with what the forward pass left.
        peak_bytes: the larger of those two.
    """

    forward_ms: float
    backward_ms: float


def measure(layer: Callable[..., object], /, *inputs: Any, **kwargs: Any) -> Cost:
    """Measure `layer(*inputs, **kwargs)` and its backward pass.

    The backward pass reaches the inputs and parameters that require a gradient, and costs
    nothing if none does. Times are medians of five runs, after a warm-up.
    Inputs, gradients, buffers and random generators are left as they were.

    Args:
        layer: a module, or any function of tensors.
        *inputs: its arguments.
        **kwargs: its keyword arguments.

    Returns:
        The time of each pass, their peaks of memory, and what autograd kept between them.

    Examples:
        >>> measure(torch.nn.Softmax(1), torch.randn(8, 100, requires_grad=True)).saved_bytes
        3200
    """
    arguments = Arguments(inputs, kwargs)
    with _buffers_restored(layer), private_randomness(device_of(arguments)):
        # A first call allocates what is not the layer's own, such as cuBLAS's workspace.
        _, *times = (measure_time(layer, arguments) for _ in range(1 + TIMED_RUNS))
        memory = measure_memory(layer, arguments)
    forward, backward = zip(*times, strict=True)
    return Cost(**asdict(memory), forward_ms=median(forward), backward_ms=median(backward))


def measure_time(layer: Callable[..., object], arguments: Arguments) -> tuple[float, float]:
    """Milliseconds of one forward and one backward pass."""
    device = device_of(arguments)
    watches = []

    @contextmanager
    def timed() -> Iterator[None]:
        watches.append(Stopwatch(device))
        yield
        watches[-1].stop()

    _run_both_passes(layer, arguments, timed, timed)
    forward, *backward = (watch.milliseconds for watch in watches)
    return forward, sum(backward, 0.0)


def measure_memory(layer: Callable[..., object], arguments: Arguments) -> Memory:
    """Bytes of one forward and one backward pass. Counting them is slow, so nothing is timed."""
    memory, saved = PeakMemory(device_of(arguments)), SavedTensors()
    saved_bytes = 0

    @contextmanager
    def counted() -> Iterator[None]:
        nonlocal saved_bytes
        with memory.watch(), saved:
            yield
        saved_bytes = saved.nbytes

    _run_both_passes(layer, arguments, counted, memory.watch)
    forward, *backward = memory.peaks
    return Memory(saved_bytes, forward, sum(backward))


def _run_both_passes(
    layer: Callable[..., object],
    arguments: Arguments,
    around_forward: Callable[[], AbstractContextManager[None]],
    around_backward: Callable[[], AbstractContextManager[None]],
) -> None:
    with torch.inference_mode(False), torch.enable_grad():
        arguments = map_tensors(arguments, detached_copy)
        first = next_node_number()
        with around_forward():
            result = arguments.pass_to(layer)
        graph = Subgraph(result, first)
        if graph.sources:
            outputs = [output for output in tensors_in(result) if output.requires_grad]
            gradients = probe_gradients(outputs)
            with around_backward():
                backpropagate(outputs, gradients, graph)


def device_of(arguments: object) -> torch.device:
    """The accelerator that holds any of the tensors, or else the CPU."""
    devices = (tensor.device for tensor in tensors_in(arguments))
    return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))


@contextmanager
def private_randomness(device: torch.device) -> Iterator[None]:
    """Put back the global generators of Python, NumPy and torch after the block."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    on_cpu = device.type == "cpu"
    try:
        with torch.random.fork_rng([] if on_cpu else [device], device_type=device.type):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextmanager
def _buffers_restored(layer: object) -> Iterator[None]:
    """Let a module work on copies of its buffers, such as running statistics."""
    modules = layer.modules() if isinstance(layer, nn.Module) else []
    originals: list[tuple[nn.Module, str, Tensor]] = [
        (module, name, buffer)
        for module in modules
        for name, buffer in module.named_buffers(recurse=False)
    ]
    try:
        for module, name, buffer in originals:
            setattr(module, name, buffer.clone())
        yield
    finally:
        for module, name, buffer in originals:
            setattr(module, name, buffer)
