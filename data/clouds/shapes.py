"""Generated 3-D shapes, with pose, noise and outliers."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ddn_apps.data.clouds.module import CloudData
from ddn_apps.data.clouds.outliers import with_outliers
from ddn_apps.data.geometry import normalised, on_sphere, rotated
from ddn_apps.data.module import Outliers, Splits

MAX_TILT = 45.0  # degrees
NOISE = 0.03
MAX_OUTLIERS = 0.1

Surface = Callable[[int, np.random.Generator], np.ndarray]


def _revolved(*outline: tuple[float, float]) -> Surface:
    """The surface swept by a line through `(radius, height)` corners, turned about the z axis."""
    corners = np.array(outline, dtype=float)
    stops = np.append(0, np.linalg.norm(np.diff(corners, axis=0), axis=1).cumsum())

    def surface(count: int, rng: np.random.Generator) -> np.ndarray:
        along, angle = rng.uniform(0, stops[-1], count), rng.uniform(0, 2 * np.pi, count)
        radius, height = (np.interp(along, stops, column) for column in corners.T)
        return np.column_stack([radius * np.cos(angle), radius * np.sin(angle), height])

    return surface


def _polyhedron(order: float) -> Surface:
    """The unit sphere of a norm: an octahedron at order 1, and a cube at infinity."""

    def surface(count: int, rng: np.random.Generator) -> np.ndarray:
        rays = on_sphere(count, rng)
        points: np.ndarray = rays / np.linalg.norm(rays, order, axis=1, keepdims=True)
        return points

    return surface


_TURN = np.linspace(0, 2 * np.pi, 24)
SURFACES: dict[str, Surface] = {
    "barrel": _revolved((0, -1), (0.6, -1), (0.9, -0.4), (0.9, 0.4), (0.6, 1), (0, 1)),
    "cone": _revolved((0, -1), (1, -1), (0, 1)),
    "cube": _polyhedron(np.inf),
    "cup": _revolved((0, -1), (0.6, -1), (0.9, 1)),
    "cylinder": _revolved((0, -1), (0.8, -1), (0.8, 1), (0, 1)),
    "hourglass": _revolved((0, -1), (0.8, -1), (0.2, 0), (0.8, 1), (0, 1)),
    "octahedron": _polyhedron(1),
    "sphere": on_sphere,
    "torus": _revolved(*zip(1 + 0.4 * np.cos(_TURN), 0.4 * np.sin(_TURN), strict=True)),
    "tube": _revolved((0.8, -1), (0.8, 1)),
}


class Shapes(CloudData):
    """Training draws new clouds in every epoch."""

    def load(self) -> Splits:
        return self.generated(list(SURFACES))

    def cloud(self, source: Any, count: int, rng: np.random.Generator) -> np.ndarray:
        points = SURFACES[source](count, rng) * rng.uniform(0.85, 1.15, 3)
        points = normalised(rotated(points, MAX_TILT, rng) + rng.normal(0, NOISE, (count, 3)))
        return with_outliers(points, Outliers(rng.uniform(0, MAX_OUTLIERS)), rng)

    def whole(self, source: Any, rng: np.random.Generator) -> np.ndarray:
        return self.cloud(source, self.held, rng)
