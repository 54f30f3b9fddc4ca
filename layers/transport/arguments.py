"""Check the transport functions' arguments, and bring them to the solvers' shapes."""

import math
from numbers import Real

import torch
from torch import Tensor

from ddn_apps.layers.checks import (
    check_entries,
    check_floating,
    check_name,
    check_stopping,
    describe,
    non_negative_weights,
    positive_per_sample,
)

BACKWARD_METHODS = ("auto", "cg", "block", "full", "approx", "unrolled")
GAMMA_LIMIT = 1e30  # float32 must have room for products with γ, and for quotients


def check_options(backward: str, tol: float | None, max_iter: int | None) -> None:
    """Check the arguments that choose the method."""
    check_name("backward", backward, BACKWARD_METHODS)
    check_stopping(tol, max_iter)
    if tol == 0 and max_iter is None:
        raise ValueError("tol=0 runs exactly max_iter sweeps, so max_iter is needed; got None")


def batched(cost: Tensor) -> Tensor:
    """The checked cost, with a batch axis."""
    check_floating("cost", cost)
    if cost.ndim not in (2, 3):
        raise ValueError(f"cost must have shape (b, m, n) or (m, n); got {describe(cost)}")
    return cost if cost.ndim == 3 else cost[None]


def masses(name: str, given: Tensor | None, cost: Tensor, axis: int) -> Tensor:
    """Checked masses `(b, 1, k)`, in float64, for the given axis of the cost."""
    batch, size = len(cost), cost.shape[axis]
    one = cost.new_ones((), dtype=torch.float64)
    if given is None:
        return one.expand(batch, 1, size)
    weights = non_negative_weights(name, given, [(batch, size), (size,)], one)
    if weights.requires_grad:
        weights = weights.masked_fill(weights == 0, 0.0)  # padding gets no gradient
    return weights.expand(batch, size).unsqueeze(1)


def mask(name: str, given: Tensor | None, cost: Tensor, axis: int) -> Tensor:
    """A checked mask, as masses."""
    if given is not None and not (isinstance(given, Tensor) and given.dtype == torch.bool):
        raise ValueError(f"{name} must be a bool tensor; got {describe(given)}")
    return masses(name, given, cost, axis)


def dustbin_cost(dustbin: float | Tensor, cost: Tensor) -> Tensor:
    """The checked dustbin cost, `(b, 1, 1)` or `(1, 1, 1)`."""
    if isinstance(dustbin, Real) and not isinstance(dustbin, bool):
        dustbin = torch.tensor(float(dustbin), dtype=torch.float64)
    if not isinstance(dustbin, Tensor) or dustbin.shape not in ((), (len(cost),)):
        wanted = f"a number or a tensor of shape () or ({len(cost)},)"
        raise ValueError(f"dustbin must be {wanted}; got {describe(dustbin)}")
    rounded = dustbin.to(cost.device, torch.promote_types(cost.dtype, torch.float32))
    check_entries("dustbin", dustbin, rounded.isfinite(), f"finite in {rounded.dtype}")
    return rounded.reshape(-1, 1, 1)


def sharpness(gamma: float | Tensor, like: Tensor) -> Tensor:
    """The checked γ, `(b, 1, 1)`, with the batch size, dtype and device of `like`."""
    if type(gamma) in (int, float) and 1 / GAMMA_LIMIT <= gamma <= GAMMA_LIMIT:
        return like.new_full((len(like), 1, 1), float(gamma))  # without waiting for the device
    gamma = positive_per_sample("gamma", gamma, like)
    in_range = gamma.detach().clamp(1 / GAMMA_LIMIT, GAMMA_LIMIT) == gamma
    check_entries("gamma", gamma, in_range, f"between {1 / GAMMA_LIMIT:g} and {GAMMA_LIMIT:g}")
    return gamma[:, None, None]


def without_padding(cost: Tensor, r: Tensor, c: Tensor) -> Tensor:
    """Forbid every pair in the padding, whatever it holds."""
    if r.all() and c.all():
        return cost
    return cost.masked_fill(r.mT == 0, math.inf).masked_fill_(c == 0, math.inf)


def check_cost(given: Tensor, cost: Tensor) -> None:
    """Refuse NaN and −inf in `cost`, and name their place in the tensor that was `given`."""
    if cost.numel() and not cost.detach().amin() > -math.inf:
        valid = (cost > -math.inf)[:, : given.shape[-2], : given.shape[-1]]
        check_entries("cost", given, valid.reshape(given.shape), "finite or +inf")


def normalised(r: Tensor, c: Tensor) -> tuple[Tensor, Tensor]:
    """Masses that sum to one, or zeros on both sides if either set is empty."""
    r_total, c_total = r.sum(2, keepdim=True), c.sum(2, keepdim=True)
    empty = (r_total == 0) | (c_total == 0)
    return r / r_total.masked_fill(empty, math.inf), c / c_total.masked_fill(empty, math.inf)
