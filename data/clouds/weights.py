"""How much of a surface each point of a raw cloud stands for, and the frame that this gives."""

import math

import numpy as np
from scipy.spatial import KDTree

NEIGHBOURS = 8
REFERENCE_POINTS = 1024  # neighbours are sought among this many, so the cost is linear
FLATNESS_POWER = 6
CROWDED, SPARSE, ISOLATED = 0.9, 1.0, 1.8  # multiples of the surface's spacing
OUTLIER_RADIUS = 2.5  # times the radius that holds four fifths of the weight
RMS_RADIUS = 0.6  # that of a typical object which fills the unit ball


def surface_weights(points: np.ndarray) -> np.ndarray:
    """From 0 to 1 for each of `(n, 3)` points, whatever their place, turn and units.

    A point at the spacing of the cloud's surfaces weighs 1. A clump weighs no more than the room
    that it takes, and a point that is isolated or far from the rest weighs nothing.
    """
    points = points.astype(np.float64)
    spacing, flatness = _neighbourhoods(points)
    # Outliers fill a volume, so the flat neighbourhoods tell the spacing even when outnumbered.
    typical = _quantile(spacing, (flatness**FLATNESS_POWER + 1e-9) * (spacing > 0), 0.5)
    if not typical:  # every point is one of a heap of copies
        return np.ones(len(points), np.float32)
    relative = spacing / typical
    weights = np.minimum(relative / CROWDED, 1) ** 3
    weights *= np.interp(relative, [SPARSE, ISOLATED], [1, 0])
    centre = [_quantile(axis, weights, 0.5) for axis in points.T]
    distance = np.linalg.norm(points - centre, axis=1)
    reach = OUTLIER_RADIUS * _quantile(distance, weights, 0.8)
    return np.where(distance <= reach, weights, 0).astype(np.float32)


def framed(points: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Centred on the weighted mean and scaled by the weighted RMS radius, and that radius."""
    shares = weights / weights.sum()
    centred = points - shares @ points
    size = math.sqrt((shares @ np.square(centred)).sum())
    scaled: np.ndarray = centred * (RMS_RADIUS / (size or 1))
    return scaled, size


def reference_rows(count: int) -> np.ndarray | slice:
    """The points that count as neighbours: all of a small cloud, or a fixed draw."""
    if count <= REFERENCE_POINTS:
        return slice(None)
    return np.random.default_rng(0).permutation(count)[:REFERENCE_POINTS]


def _neighbourhoods(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each point's distance to its neighbours, and their flatness: 1 in a plane, 0 in a ball."""
    reference = points[reference_rows(len(points))]
    count = min(NEIGHBOURS + 1, len(reference))
    tree = KDTree(reference, leafsize=24, balanced_tree=False)
    distances, rows = tree.query(points, range(1, count + 1))
    near = reference.T.take(rows.T, axis=1)  # (3, count, n)
    near -= near.mean(axis=1, keepdims=True)
    scatter = np.einsum("ikn,jkn->ijn", near, near)
    (xx, xy, xz), (_, yy, yz), (_, _, zz) = scatter / np.maximum(scatter.trace(), 1e-300)
    determinant = xx * (yy * zz - yz**2) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    return np.sqrt(np.square(distances).mean(axis=1)), 1 - 27 * determinant


def _quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    order = np.argsort(values)
    totals = weights[order].cumsum()
    return float(values[order[np.searchsorted(totals, share * totals[-1])]])
