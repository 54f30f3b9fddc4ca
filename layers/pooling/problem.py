"""What the parts of the pooling layer hand to one another."""

from typing import NamedTuple

import torch
from torch import Tensor

MAX_ITER = 1000


class Options(NamedTuple):
    """Plain values, which an operator can take."""

    penalty: str  # from `names.name_of`
    channelwise: bool
    backward: str
    tol: float | None
    max_iter: int | None

    @property
    def is_fixed(self) -> bool:
        """Whether to take a set number of steps, without looking at any value."""
        return self.tol == 0 and self.max_iter is not None

    @staticmethod
    def default_tol(dtype: torch.dtype) -> float:
        return 1e-12 if dtype == torch.float64 else 1e-5

    def stopping(self, dtype: torch.dtype) -> tuple[float, float, int]:
        """The tolerance in `dtype`, that of a second solve in float64, and the most steps."""
        max_iter = self.max_iter or MAX_ITER
        if self.tol is not None:
            return self.tol, self.tol, max_iter
        return self.default_tol(dtype), min(self.default_tol(dtype), 1e-9), max_iter


class Minimum(NamedTuple):
    """A sample is one problem or, channelwise, one for each channel."""

    y: Tensor  # (b, m), NaN where the input is bad
    influence: Tensor | None  # (b, problems, n)
    in_float64: Tensor  # (b, problems): whether float32 was not enough
    converged: Tensor  # (b,)
    lone: Tensor  # (b,): whether one point has all the influence, in most problems
    iterations: Tensor  # (b,)

    @classmethod
    def empty(cls, x: Tensor, alpha: Tensor, channelwise: bool, influence: bool) -> "Minimum":
        b, m, n = x.shape
        problems = m if channelwise else 1
        return cls(
            alpha.new_empty((b, m)),
            alpha.new_empty((b, problems, n)) if influence else None,
            x.new_empty((b, problems), dtype=torch.bool),
            x.new_empty((b,), dtype=torch.bool),
            x.new_empty((b,), dtype=torch.bool),
            x.new_empty((b,), dtype=torch.int64),
        )


class Gradients(NamedTuple):
    """Room for the gradients that are wanted."""

    x: Tensor | None
    weights: Tensor | None
    alpha: Tensor | None

    @classmethod
    def empty(cls, x: Tensor, alpha: Tensor, needs: list[bool]) -> "Gradients":
        """In the working precision, and in the layout of `x (b, m, n)`."""
        b, m, n = x.shape
        strides = (m * n, 1, m) if x.stride(1) < x.stride(2) else (m * n, n, 1)
        return cls(
            alpha.new_empty_strided((b, m, n), strides) if needs[0] else None,
            alpha.new_empty((b, n)) if needs[1] else None,
            alpha.new_empty((b,)) if needs[2] else None,
        )
