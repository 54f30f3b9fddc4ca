"""Keep `torch.compile` and outer autograd machinery out of a solver's business."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import ParamSpec, TypeVar, cast

import torch

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def never_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`torch.compiler.disable`, without the seconds it takes to import the compiler."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if torch.compiler.is_compiling():
            return cast(Result, torch.compiler.disable(function)(*args, **kwargs))
        return function(*args, **kwargs)

    return call


@contextmanager
def inner_autograd() -> Iterator[None]:
    """Allow derivatives inside a forward pass, even under `no_grad` or `inference_mode`.

    The identity hooks hide them from activation checkpointing, which would start recomputing.
    """
    hooks = torch.autograd.graph.saved_tensors_hooks(torch.Tensor.detach, lambda saved: saved)
    with torch.inference_mode(False), torch.enable_grad(), hooks:
        yield
