"""The state of a descent, for a batch of sets."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ddn_apps.layers.pooling.sets import norm


@dataclass
class Iterate:
    """Where each set stands. Curvatures are those of H / Σ pᵢκ₁ᵢ, so 1 for a plain mean."""

    y: Tensor
    s: Tensor
    influence: Tensor
    radius: Tensor  # the mean distance to the points, weighted by influence
    step: Tensor  # to the reweighted mean
    length: Tensor  # of that step
    last_step: Tensor
    last_move: Tensor  # what the descent made of the last step
    curvature: Tensor  # along the last line searched
    drift: Tensor  # how far y has moved since `s` was computed afresh
    active: Tensor  # not yet within the tolerance
    crawling: Tensor  # in need of line searches

    def rounding(self) -> Tensor:
        """The length below which a step means nothing."""
        return norm(self.y).add(self.radius).mul_(2 * torch.finfo(self.y.dtype).eps)

    def is_short_of(self, tol: float, curvature: Tensor) -> Tensor:
        """Whether the error, which is about step / curvature, exceeds `tol` times the radius."""
        allowed = self.rounding().addcmul_(self.radius, curvature.clamp(min=0.05), value=tol)
        return self.length > allowed

    def take(self, rows: Tensor) -> Self:
        return replace(
            self, **{name: value.index_select(0, rows) for name, value in vars(self).items()}
        )

    def put(self, rows: Tensor, part: Self) -> Self:
        """A copy with `part` at `rows`."""
        parts = vars(part)
        merged = {name: old.index_copy(0, rows, parts[name]) for name, old in vars(self).items()}
        return replace(self, **merged)
