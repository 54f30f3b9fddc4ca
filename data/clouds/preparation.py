"""From a raw cloud, outliers and all, to the model's input. Training, tests and files share it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ddn_apps.data.clouds.local_shape import local_shape
from ddn_apps.data.clouds.weights import framed, reference_rows, surface_weights

POSITION, WEIGHT, SHAPE = slice(3), 3, slice(4, None)  # the columns of a sample
FEATURE_GAIN = 4.0  # a standardised feature then counts for about as much as a coordinate


class WeightedCloud(NamedTuple):
    """The points `(n, 3)` of a cloud that weigh anything, in float32, and their weights.

    `features (n, k)` start with the normals if it `has_normals`, and `size` is its radius in the
    file's units.
    """

    points: np.ndarray
    weights: np.ndarray
    features: np.ndarray
    has_normals: bool
    size: float

    @classmethod
    def of(cls, raw: np.ndarray, has_normals: bool = False) -> "WeightedCloud":
        weights = surface_weights(raw[:, POSITION])
        raw, weights = raw[weights > 0].astype(np.float64), weights[weights > 0]
        points, size = framed(raw[:, POSITION], weights.astype(np.float64))
        features = raw[:, POSITION.stop :].astype(np.float32)
        return cls(points.astype(np.float32), weights, features, has_normals, size)

    def stretched(self, factors: np.ndarray) -> "WeightedCloud":
        factors = factors.astype(np.float32)
        points, _ = framed(self.points * factors, self.weights)
        return self._moved(points, np.diag(1 / factors))

    def turned(self, rotation: np.ndarray) -> "WeightedCloud":
        rotation = rotation.astype(np.float32)
        return self._moved(self.points @ rotation, rotation)

    def described(self, rows: np.ndarray, shape_scales: Sequence[float]) -> Tensor:
        """A row for each of those points: its position, weight, local shape and features."""
        places = torch.from_numpy(self.points[rows])
        columns = [places, torch.from_numpy(self.weights[rows, None])]
        if shape_scales:
            around = reference_rows(len(self.points))
            points, weights = (torch.from_numpy(v[around]) for v in (self.points, self.weights))
            columns.append(local_shape(places, points, weights, shape_scales))
        return torch.cat([*columns, FEATURE_GAIN * torch.from_numpy(self.features[rows])], dim=1)

    def _moved(self, points: np.ndarray, for_normals: np.ndarray) -> "WeightedCloud":
        if not self.has_normals:
            return self._replace(points=points)
        before, others = np.split(self.features, [3], axis=1)
        after = before @ for_normals
        lengths = np.linalg.norm([before, after], axis=2, keepdims=True)
        normals = after * lengths[0] / lengths[1].clip(min=1e-12)
        return self._replace(points=points, features=np.hstack([normals, others]))
