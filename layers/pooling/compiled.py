"""Calls to the CPU kernels, which stand in for `solver`, `gradient` and `spread.set_spreads`."""

from torch import Tensor

from ddn_apps.layers import kernels
from ddn_apps.layers.pooling.penalties import PENALTIES
from ddn_apps.layers.pooling.problem import Gradients, Minimum, Options

KINDS = {name: kind for kind, name in enumerate(PENALTIES)}


def serves(x: Tensor, options: Options) -> bool:
    return kernels.serves(x) and options.penalty in KINDS


def minimise(
    x: Tensor,
    weights: Tensor | None,
    alpha: Tensor,
    start: Tensor | None,
    options: Options,
    influence: bool,
) -> Minimum:
    minimum = Minimum.empty(x, alpha, options.channelwise, influence)
    kernels.run("pooling", "forward", x, weights, alpha, *_settings(x, options), start, *minimum)
    return minimum


def differentiate(
    x: Tensor,
    weights: Tensor | None,
    alpha: Tensor,
    y: Tensor,
    in_float64: Tensor,
    v: Tensor,
    options: Options,
    out: Gradients,
) -> None:
    settings = _settings(x, options)
    kernels.run("pooling", "backward", x, weights, alpha, *settings, y, v, in_float64, *out)


def set_spreads(x: Tensor, weights: Tensor | None, channelwise: bool) -> Tensor:
    spreads = x.new_empty(x.shape[:1])
    kernels.run("pooling", "spread", x, weights, channelwise, spreads)
    return spreads


def _settings(x: Tensor, options: Options) -> tuple[float, ...]:
    return KINDS[options.penalty], options.channelwise, *options.stopping(x.dtype)
