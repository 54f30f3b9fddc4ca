"""Argument checks and the convergence warning, shared by all layers.

Every check raises a `ValueError` that names the argument and what it held.
"""

import math
import warnings
from collections.abc import Collection
from numbers import Integral, Real

import torch
from torch import Tensor


class ConvergenceWarning(UserWarning):
    """A solver stopped short of its tolerance."""


class NonFiniteError(ValueError):
    """An argument held NaN or an infinity, as it does when training has diverged."""


def describe(value: object) -> str:
    """Say what an argument held, without printing a whole tensor."""
    if isinstance(value, Tensor):
        return f"a {value.dtype} tensor of shape {tuple(value.shape)}"
    return repr(value) if isinstance(value, str | Real | None) else f"a {type(value).__name__}"


def check_name(name: str, value: object, choices: Collection[str]) -> None:
    """Require one of the given names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {describe(value)}")


def check_floating(name: str, value: object) -> None:
    """Require a floating-point tensor."""
    if not isinstance(value, Tensor) or not value.is_floating_point():
        raise ValueError(f"{name} must be a floating-point tensor; got {describe(value)}")


def check_entries(name: str, values: Tensor, valid: Tensor, requirement: str) -> None:
    """Require `valid` everywhere, or name the first entry of `values` where it is False."""
    if not valid.all():
        index = tuple((~valid).nonzero()[0].tolist())
        place = f" at index {index}" if index else ""
        found = values[index].item()
        kind = ValueError if math.isfinite(found) else NonFiniteError
        raise kind(f"{name} must be {requirement}; got {found}{place}")


def check_positive(name: str, value: object) -> None:
    """Require a positive, finite number, or a tensor of them."""
    if isinstance(value, Tensor) and not value.is_complex():
        check_entries(name, value, (value > 0) & (value < math.inf), "positive and finite")
    elif not _is_number(value) or not 0 < float(value) < math.inf:  # type: ignore[arg-type]
        raise ValueError(f"{name} must be positive and finite; got {describe(value)}")


def positive_per_sample(name: str, value: float | Tensor, like: Tensor) -> Tensor:
    """Check a positive float, or tensor `()` or `(b,)`, and return it as `(b,)`, differentiably.

    `like` is `(b, *)` and gives the batch size, dtype and device.
    """
    batch = like.shape[0]
    if not isinstance(value, Tensor):
        check_positive(name, value)
        limits = torch.finfo(like.dtype)
        if not limits.tiny <= value <= limits.max:
            raise ValueError(f"{name} must be within the range of {like.dtype}; got {value}")
        return like.new_full((batch,), float(value))
    if value.shape not in ((), (batch,)):
        raise ValueError(f"{name} must have shape () or ({batch},); got {describe(value)}")
    value = value.to(like)
    check_positive(name, value)
    return value.expand(batch)


def non_negative_weights(
    name: str, weights: Tensor, shapes: Collection[tuple[int, ...]], like: Tensor
) -> Tensor:
    """Check finite, non-negative weights or a bool mask, whose shape is one of `shapes`.

    They are returned in the dtype and on the device of `like`, differentiably.
    """
    if not isinstance(weights, Tensor) or tuple(weights.shape) not in shapes:
        wanted = " or ".join(str(tuple(shape)) for shape in shapes)
        raise ValueError(f"{name} must be a tensor of shape {wanted}; got {describe(weights)}")
    is_mask = weights.dtype == torch.bool
    weights = weights.to(like)
    if not is_mask:
        valid = (weights >= 0) & (weights < math.inf)
        check_entries(name, weights, valid, "non-negative and finite")
    return weights


def check_stopping(tol: float | None, max_iter: int | None) -> None:
    """Require a finite `tol` of at least 0 and a whole `max_iter` of at least 1, or None."""
    if tol is not None and not (_is_number(tol) and 0 <= tol < math.inf):
        raise ValueError(f"tol must be a non-negative, finite number or None; got {describe(tol)}")
    is_whole = _is_number(max_iter) and isinstance(max_iter, Integral)
    if max_iter is not None and not (is_whole and max_iter >= 1):
        raise ValueError(f"max_iter must be a positive integer or None; got {describe(max_iter)}")


def warn_unless_converged(what: str, converged: Tensor, advice: str) -> None:
    """Warn if any entry of `converged` is False.

    The text holds no counts, so that Python shows it once and not on every training step.
    """
    if not converged.all():
        message = f"{what} missed its tolerance for some samples: {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
