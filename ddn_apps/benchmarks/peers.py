"""What the layers are compared with."""

from bisect import bisect_left
from importlib.util import find_spec

import torch
from torch import Tensor, nn

from ddn_apps.benchmarks.problems import marginal_error
from ddn_apps.layers import DeclarativeNode, robust_pool

POT_MOST_SWEEPS = 1000  # its default
POT_SWEEPS_PER_CHECK = 10


def max_pool(x: Tensor) -> Tensor:
    return x.max(2).values


def dual_softmax(cost: Tensor, gamma: float) -> Tensor:
    scores = -gamma * cost
    return scores.softmax(1) * scores.softmax(2)


class GeneralHuberPool(DeclarativeNode):
    """Huber pooling with our solver and the general formula's gradient."""

    def __init__(self, alpha: float) -> None:
        super().__init__()
        self.alpha = alpha

    def solve(self, *xs: Tensor) -> Tensor:
        return robust_pool(xs[0], "huber", self.alpha).value

    def objective(self, *xs: Tensor, y: Tensor) -> Tensor:
        z = (y[:, :, None] - xs[0]).square().sum(1).sqrt()
        return torch.where(z <= self.alpha, z**2 / 2, self.alpha * (z - self.alpha / 2)).sum(1)


def point_encoder(channels: int) -> nn.Module:
    """PointNet's shared layers, from `(b, 3, n)` to `(b, channels, n)`."""
    blocks = [
        (nn.Conv1d(inputs, outputs, 1), nn.BatchNorm1d(outputs), nn.ReLU())
        for inputs, outputs in ((3, 64), (64, 128), (128, channels))
    ]
    return nn.Sequential(*(layer for block in blocks for layer in block))


def set_encoder(width: int) -> nn.Module:
    """Two self-attention layers, on `(b, n, width)`."""
    return nn.Sequential(
        *(nn.TransformerEncoderLayer(width, 4, 4 * width, 0.0, batch_first=True) for _ in range(2))
    )


def has_pot() -> bool:
    return find_spec("ot") is not None


def pot_plan(cost: Tensor, gamma: float, sweeps: int | None = None) -> Tensor:
    """POT's plan after exactly `sweeps` sweeps, or with its default stopping rule."""
    import ot

    stopping = {} if sweeps is None else {"tol": 0, "max_iter": sweeps}
    plan: Tensor = ot.solve_batch(cost, reg=1 / gamma, grad="autodiff", **stopping).plan
    return plan


@torch.no_grad()
def fewest_pot_sweeps(cost: Tensor, gamma: float, error: float) -> int:
    """How many sweeps bring POT within `error` of the marginals, up to its own limit.

    Its `tol` bounds another norm than ours, so passing the same number would not be fair.
    """

    def enough(sweeps: int) -> bool:
        return marginal_error(pot_plan(cost, gamma, sweeps)) <= error

    most = 1
    while most < POT_MOST_SWEEPS and not enough(most):
        most *= 2
    most = min(most, POT_MOST_SWEEPS)
    return bisect_left(range(most), True, lo=most // 2 + 1, key=enough)


def next_pot_check(sweeps: int) -> int:
    """The first point from `sweeps` on at which POT can stop by itself: 1, 11, 21 and so on."""
    return min(sweeps + (1 - sweeps) % POT_SWEEPS_PER_CHECK, POT_MOST_SWEEPS)
