"""Outliers: the outlier test for clouds, and the usual filter against them."""

import numpy as np
from scipy.spatial import KDTree

from ddn_apps.data.geometry import in_ball
from ddn_apps.data.module import Outliers

CLUSTER_RADIUS = 0.1
DISTANT_RADIUS = 3.0
FILTER_NEIGHBOURS = 8
FILTER_DEVIATIONS = 1.0


def with_outliers(cloud: np.ndarray, outliers: Outliers, rng: np.random.Generator) -> np.ndarray:
    """A copy of a cloud `(n, 3+)` of radius 1, with that share of its positions replaced."""
    count = round(outliers.fraction * len(cloud))
    added = in_ball(count, rng)
    if outliers.kind == "cluster":
        added = CLUSTER_RADIUS * added + (1 - CLUSTER_RADIUS) * in_ball(1, rng)
    elif outliers.kind == "distant":
        added *= DISTANT_RADIUS
    corrupted = cloud.copy()
    corrupted[rng.permutation(len(cloud))[:count], :3] = added
    return corrupted


def without_outliers(cloud: np.ndarray) -> np.ndarray:
    """Statistical outlier removal: drop the points that are unusually far from their neighbours."""
    points = cloud[:, :3]
    distances, _ = KDTree(points).query(
        points, range(1, min(FILTER_NEIGHBOURS + 1, len(cloud)) + 1)
    )
    spacing = distances.mean(axis=1)
    limit = max(spacing.mean() + FILTER_DEVIATIONS * spacing.std(), spacing.min())
    kept: np.ndarray = cloud[spacing <= limit]
    return kept
