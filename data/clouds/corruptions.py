"""ModelNet-C (Ren, Pan and Liu, 2022): seven corruptions at five levels, from their definitions.

Each takes a cloud `(n, 3)` of radius 1. The published counts are for 1,024 points, and other clouds
get the same shares.
"""

from collections.abc import Callable, Mapping

import numpy as np
from scipy.spatial.transform import Rotation

from ddn_apps.data.geometry import in_ball

LEVELS = range(1, 6)
PUBLISHED_POINTS = 1024
MOST_PATCHES = 7

Corruption = Callable[[np.ndarray, int, np.random.Generator], np.ndarray]


def scale(cloud: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
    most = 1.5 + 0.1 * level
    stretched = (cloud - cloud.mean(axis=0)) * rng.uniform(1 / most, most, 3)
    scaled: np.ndarray = stretched / (np.linalg.norm(stretched, axis=1).max() or 1)
    return scaled


def jitter(cloud: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
    noisy: np.ndarray = rng.normal(cloud, 0.01 * level)
    return noisy


def rotate(cloud: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
    angles = rng.uniform(-6 * level, 6 * level, 3)
    turned: np.ndarray = cloud @ Rotation.from_euler("xyz", angles, degrees=True).as_matrix().T
    return turned


def drop_global(cloud: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
    return cloud[rng.permutation(len(cloud))[len(cloud) * (level + 1) // 8 :]]


def drop_local(cloud: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
    for size in _patch_sizes(_count(100 * level, cloud), rng):
        distance = np.linalg.norm(cloud - rng.choice(cloud), axis=1)
        cloud = np.delete(cloud, distance.argsort()[:size], axis=0)
    return cloud


def add_global(cloud: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
    return np.vstack([cloud, in_ball(_count(10 * level, cloud), rng)])


def add_local(cloud: np.ndarray, level: int, rng: np.random.Generator) -> np.ndarray:
    sizes = _patch_sizes(_count(100 * level, cloud), rng)
    added = np.vstack(
        [rng.normal(rng.choice(cloud), rng.uniform(0.075, 0.125), (size, 3)) for size in sizes]
    )
    return np.vstack([cloud, added / np.square(added).sum(axis=1, keepdims=True).clip(min=1)])


CORRUPTIONS: dict[str, Corruption] = {
    corrupt.__name__: corrupt
    for corrupt in (scale, jitter, rotate, drop_global, drop_local, add_global, add_local)
}
DGCNN_ACCURACY = {
    "scale": 0.906,
    "jitter": 0.684,
    "rotate": 0.785,
    "drop_global": 0.752,
    "drop_local": 0.793,
    "add_global": 0.705,
    "add_local": 0.725,
}


def mean_corruption_error(accuracy: Mapping[str, float]) -> float:
    """mCE: each corruption's error over DGCNN's published error on ModelNet40, averaged."""
    ratios = [(1 - accuracy[name]) / (1 - DGCNN_ACCURACY[name]) for name in CORRUPTIONS]
    return sum(ratios) / len(ratios)


def _count(published: int, cloud: np.ndarray) -> int:
    return round(published * len(cloud) / PUBLISHED_POINTS)


def _patch_sizes(total: int, rng: np.random.Generator) -> np.ndarray:
    patches = rng.integers(1, MOST_PATCHES + 1)
    return rng.multinomial(total, np.full(patches, 1 / patches))
