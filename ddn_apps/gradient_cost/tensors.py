"""Finding and replacing the tensors in a layer's arguments and results."""

import copy
import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from torch import Tensor

Nested = TypeVar("Nested")


class Arguments(NamedTuple):
    """What a layer is called with."""

    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def pass_to(self, layer: Callable[..., object]) -> object:
        return layer(*self.args, **self.kwargs)


def tensors_in(nested: object) -> list[Tensor]:
    """Every tensor in nested lists, tuples, mappings and dataclasses, in order."""
    if isinstance(nested, Tensor):
        return [nested]
    parts: Iterable[object]
    if isinstance(nested, list | tuple):
        parts = nested
    elif isinstance(nested, Mapping):
        parts = nested.values()
    elif dataclasses.is_dataclass(nested):
        parts = [getattr(nested, field.name, None) for field in dataclasses.fields(nested)]
    else:
        return []
    return [tensor for part in parts for tensor in tensors_in(part)]


def distinct(tensors: Iterable[Tensor]) -> list[Tensor]:
    return list({id(tensor): tensor for tensor in tensors}.values())


def map_tensors(nested: Nested, change: Callable[[Tensor], Tensor]) -> Nested:
    """A deep copy with each tensor changed. One passed twice, as in self-attention, stays one."""
    return copy.deepcopy(nested, {id(old): change(old) for old in distinct(tensors_in(nested))})


def detached_copy(tensor: Tensor) -> Tensor:
    """A copy cut off from the graph. It is not a leaf, so that a layer may change it in place."""
    return tensor.detach().requires_grad_(tensor.requires_grad).clone()
