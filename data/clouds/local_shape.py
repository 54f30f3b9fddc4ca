"""The shape of a cloud around each of some points."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

VALUES_PER_SCALE = 9
CHUNK = 128  # places at a time: their affinities stay in the cache, and memory stays linear
OFFSET_GAIN, COVARIANCE_GAIN = 3.0, 8.0  # these bring both to a deviation of about 1
FAINTEST = -60.0  # as a power of 2: keeps an affinity out of the slow subnormal numbers
SPREAD_FLOOR = 0.05  # in squared scales, so that a lone point has no shape


def local_shape(places: Tensor, points: Tensor, weights: Tensor, scales: Sequence[float]) -> Tensor:
    """Moments of the weighted `points (n, 3)` in a Gaussian window at each of `places (k, 3)`.

    For each scale, the window's deviation, a place gets the offset of the mean, which shows edges
    and bends, and the covariance's departure from a sphere, which shows planes and rods. Neither
    depends on how many points there are. The result is `(k, 9 * len(scales))`.
    """
    axes = points.T.contiguous()
    terms = weights * torch.cat([torch.ones_like(axes[:1]), axes, _products(axes)])
    squares = axes.square().sum(0)
    deviations = places.new_tensor(scales)[:, None]
    decay = (-0.5 / math.log(2) / deviations**2)[..., None]

    def window_sums(chunk: Tensor) -> Tensor:
        distances = torch.addmm(squares, chunk, axes, alpha=-2)
        distances += chunk.square().sum(1, keepdim=True)
        affinities = (distances * decay).clamp_(FAINTEST, 0).exp2_()
        return (terms @ affinities.flatten(0, 1).T).view(len(terms), len(scales), -1)

    sums = torch.cat([window_sums(chunk) for chunk in places.split(CHUNK)], dim=2)
    mean, second = (sums[1:] / sums[0]).split([3, 6])  # each (values, scales, places)
    covariance = second - _products(mean)
    trace = covariance[:3].sum(0)
    covariance[:3] -= trace / 3
    covariance *= COVARIANCE_GAIN / (trace.abs() + SPREAD_FLOOR * deviations**2)
    offset = (mean - places.T[:, None]) * (OFFSET_GAIN / deviations)
    return torch.cat([offset, covariance]).permute(2, 1, 0).flatten(1)


def _products(axes: Tensor) -> Tensor:
    """x, y, z along the first axis give xx, yy, zz, xz, yx, zy."""
    return torch.cat([axes.square(), axes * axes.roll(1, 0)])
