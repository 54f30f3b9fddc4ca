"""Counting the bytes that autograd keeps, and the most that are allocated at once."""

import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, UntypedStorage
from torch.utils._python_dispatch import TorchDispatchMode

from ddn_apps.gradient_cost.graph import current_backward_pass
from ddn_apps.gradient_cost.tensors import tensors_in

# The gradients of max, gather and indexing make zeros and fill them in place, but switch to these
# copying operators under a dispatch mode. Counting the copy would double max pooling's peak.
MAKES_ZEROS = ("aten::zeros", "aten::new_zeros")
FILLS_A_COPY = ("aten::scatter.src", "aten::scatter_add", "aten::index_put", "aten::index_add")


def _storages_in(nested: object) -> dict[int, UntypedStorage]:
    """The distinct blocks of memory behind some tensors: views of one tensor share one."""
    dense = [tensor for tensor in tensors_in(nested) if tensor.layout == torch.strided]
    return {id(storage): storage for storage in (tensor.untyped_storage() for tensor in dense)}


@dataclass(eq=False)
class _Saved:
    tensor: Tensor


class SavedTensors(torch.autograd.graph.saved_tensors_hooks):
    """Follows what autograd saves inside a `with` block, until autograd lets go of it."""

    def __init__(self) -> None:
        alive: weakref.WeakSet[_Saved] = weakref.WeakSet()

        def pack(tensor: Tensor) -> _Saved:
            saved = _Saved(tensor.detach())  # a saved output would otherwise keep its node alive
            alive.add(saved)
            return saved

        super().__init__(pack, lambda saved: saved.tensor)
        self._alive = alive

    @property
    def nbytes(self) -> int:
        storages = _storages_in([saved.tensor for saved in self._alive])
        return sum(storage.nbytes() for storage in storages.values())


class Allocations(TorchDispatchMode):
    """Follows the memory that operators return, which works on every device."""

    def __init__(self) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.held = 0
        self.peak = 0
        self._sizes: dict[int, int] = {}
        self._fresh_zeros: set[int] = set()

    def __torch_dispatch__(
        self,
        func: Any,
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> object:
        result = func(*args, **(kwargs or {}))
        given, returned = _storages_in((args, kwargs)), _storages_in(result)
        if current_backward_pass() is not None:
            if func.name() in FILLS_A_COPY:
                for key in self._fresh_zeros & given.keys():
                    self._release(key)
            self._fresh_zeros = set(returned) if func.name() in MAKES_ZEROS else set()
        for key, storage in returned.items():
            if key not in self._sizes:
                if key in given:
                    continue
                weakref.finalize(storage, self._release, key)
            self.held += storage.nbytes() - self._sizes.get(key, 0)  # `out=` may have resized it
            self._sizes[key] = storage.nbytes()
        self.peak = max(self.peak, self.held)
        return result

    def _release(self, key: int) -> None:
        self.held -= self._sizes.pop(key, 0)


class PeakMemory:
    """The peak of each watched block, above what was allocated before the first.

    What is allocated between the blocks is left out.
    """

    def __init__(self, device: torch.device) -> None:
        self.peaks: list[int] = []
        self._device = device
        self._allocations = Allocations()
        self._held_on_cuda = 0

    @contextmanager
    def watch(self) -> Iterator[None]:
        if self._device.type == "cuda":
            torch.cuda.reset_peak_memory_stats(self._device)
            baseline = torch.cuda.memory_allocated(self._device) - self._held_on_cuda
            yield
            self._held_on_cuda = torch.cuda.memory_allocated(self._device) - baseline
            self.peaks.append(torch.cuda.max_memory_allocated(self._device) - baseline)
        else:
            self._allocations.peak = self._allocations.held
            with self._allocations:
                yield
            self.peaks.append(self._allocations.peak)
