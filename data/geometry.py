"""Centring, scaling and moving sets of points, which are `(n, d)` arrays."""

from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

# Points beyond this multiple of the radius that holds nine in ten take no part in `normalised`.
OUTLIER_RADIUS = 2.0


def normalised(points: np.ndarray, radius: Literal["max", "rms"] = "max") -> np.ndarray:
    """Centred and scaled to radius 1, as if a few distant outliers were not there."""
    # In float64 and from the median first: map coordinates have no digits to spare.
    points = points.astype(np.float64) - np.median(points, axis=0)
    distance = np.linalg.norm(points, axis=1)
    bulk = distance <= OUTLIER_RADIUS * np.quantile(distance, 0.9, method="lower")
    points -= points[bulk].mean(axis=0)
    squares = np.square(points[bulk]).sum(axis=1)
    size = np.sqrt(squares.max() if radius == "max" else squares.mean())
    scaled: np.ndarray = points / (size or 1.0)
    return scaled


def on_sphere(count: int, rng: np.random.Generator) -> np.ndarray:
    directions = rng.standard_normal((count, 3))
    unit: np.ndarray = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    return unit


def in_ball(count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform in the unit ball."""
    points: np.ndarray = on_sphere(count, rng) * np.cbrt(rng.random((count, 1)))
    return points


def rotated(points: np.ndarray, max_degrees: float, rng: np.random.Generator) -> np.ndarray:
    """Turned by a uniform angle up to `max_degrees`, in the plane or about a random axis."""
    dimensions = points.shape[1]
    axis = on_sphere(1, rng)[0] if dimensions == 3 else np.array([0.0, 0.0, 1.0])
    angle = np.radians(rng.uniform(-max_degrees, max_degrees))
    turned: np.ndarray = (
        points @ Rotation.from_rotvec(angle * axis).as_matrix()[:dimensions, :dimensions]
    )
    return turned


def rotation(max_degrees: float, up: str, rng: np.random.Generator) -> np.ndarray:
    """A matrix that turns by up to `max_degrees` about `x`, `y` or `z`, or about `any` axis.

    All the turns that are allowed are equally likely, so 180 about any axis favours no pose.
    """
    most = np.radians(max_degrees)
    if up == "any":
        # There are more ways to turn far than near: the angle's density goes as sin²(angle / 2).
        while (
            np.sin((angle := rng.uniform(0, most)) / 2) ** 2 < rng.random() * np.sin(most / 2) ** 2
        ):
            pass
        vector = angle * on_sphere(1, rng)[0]
    else:
        vector = rng.uniform(-most, most) * np.eye(3)["xyz".index(up)]
    matrix: np.ndarray = Rotation.from_rotvec(vector).as_matrix()
    return matrix
