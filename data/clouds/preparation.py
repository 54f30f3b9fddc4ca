"""From a raw cloud, outliers and all, to the model's input. Training, tests and files share it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddn_apps.data.clouds.local_shape import local_shape
from ddn_apps.data.clouds.weights import framed, reference_rows, surface_weights

POSITION, WEIGHT, SHAPE = slice(3), 3, slice(4, None)  # the columns of a sample


class WeightedCloud(NamedTuple):
    """The points `(n, 3)` of a cloud that weigh anything, in float32, and their weights."""

    points: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, raw: np.ndarray) -> "WeightedCloud":
        weights = surface_weights(raw)
        points, weights = raw[weights > 0].astype(np.float64), weights[weights > 0]
        return cls(framed(points, weights.astype(np.float64)).astype(np.float32), weights)

    def stretched(self, factors: np.ndarray) -> "WeightedCloud":
        return self._replace(points=framed(self.points * factors.astype(np.float32), self.weights))

    def described(self, rows: np.ndarray, shape_scales: Sequence[float]) -> Tensor:
        """A row for each of those points: its position, its weight and its local shape."""
        places = torch.from_numpy(self.points[rows])
        columns = [places, torch.from_numpy(self.weights[rows, None])]
        if shape_scales:
            around = reference_rows(len(self.points))
            points, weights = (torch.from_numpy(values[around]) for values in self)
            columns.append(local_shape(places, points, weights, shape_scales))
        return torch.cat(columns, dim=1)
