"""`robust_pool`: checks, the solve, and its verdict."""

import warnings
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from ddn_apps.layers import checks
from ddn_apps.layers.eager import never_compiled
from ddn_apps.layers.pooling.node import ImplicitGradient, Options, minimise_in_groups
from ddn_apps.layers.pooling.penalties import Penalty, as_penalty
from ddn_apps.layers.pooling.unrolled import unroll
from ddn_apps.layers.precision import autocast_off, upcast

BACKWARDS = ("auto", "cholesky", "cg", "unrolled")
SMALL_ALPHA = (
    "alpha is small for these features: one point has all the influence on its set. Raise alpha, "
    "or use RobustVectorPool(scale='spread')"
)


class PoolSolution(NamedTuple):
    """What `robust_pool` found."""

    value: Tensor
    """The pooled vectors, `(b, m)`."""
    influence: Tensor
    """Each point's share in `value`, detached: `(b, *)`, or `(b, m, *)` if channelwise."""
    converged: Tensor
    """Whether each sample met the tolerance, `(b,)`."""
    iterations: int
    """The steps of the longest descent."""


@never_compiled
def robust_pool(
    x: Tensor,
    penalty: str | Penalty = "huber",
    alpha: float | Tensor = 1.0,
    *,
    weights: Tensor | None = None,
    channelwise: bool = False,
    backward: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
) -> PoolSolution:
    """Pool each set of points to y = argmin_u Σ pᵢ φ(‖u − xᵢ‖; α).

    Args:
        x: `(b, m, *)`, with `m` channels, pooled over all later axes.
        penalty: `quadratic`, `pseudo_huber`, `huber`, `welsch`, `truncated_quadratic`, or a
            `Penalty`.
        alpha: the distance beyond which points count less: a float, or a tensor `()` or `(b,)`.
        weights: `(b, *)`, non-negative or bool. Weight 0 is padding, ignored whatever it holds.
        channelwise: pool each channel as its own one-dimensional problem.
        backward: `auto`, `cholesky` or `cg`, all exact, or `unrolled`.
        tol: the error allowed in y, relative to the mean distance of the points that count.
        max_iter: the most steps from each start.
    """
    options = checked_options(penalty, channelwise, backward, tol, max_iter)
    weights = checked_weights(x, weights)
    solution = pool(x, weights, alpha, options)
    if has_lone_point(solution, weights, options):
        warnings.warn(SMALL_ALPHA, stacklevel=3)
    return solution


def checked_options(
    penalty: str | Penalty,
    channelwise: bool,
    backward: str,
    tol: float | None,
    max_iter: int | None,
) -> Options:
    checks.check_name("backward", backward, BACKWARDS)
    checks.check_stopping(tol, max_iter)
    return Options(as_penalty(penalty), channelwise, backward, tol, max_iter)


def checked_weights(x: Tensor, weights: Tensor | None) -> Tensor | None:
    """Check the shape of `x`, and return its weights as `(b, n)` in the working precision."""
    checks.check_floating("x", x)
    if x.ndim < 3:
        raise ValueError(f"x must have shape (b, m, n, ...); got {checks.describe(x)}")
    if weights is None:
        return None
    shape = (len(x), *x.shape[2:])
    return checks.non_negative_weights("weights", weights, [shape], _like(x)).flatten(1)


def pool(
    x: Tensor, weights: Tensor | None, alpha: float | Tensor, options: Options
) -> PoolSolution:
    """`robust_pool`, given checked weights and options."""
    alpha = checks.positive_per_sample("alpha", alpha, _like(x))
    points = x.flatten(2)
    b, m, _ = points.shape
    shape = x.shape if options.channelwise else (b, *x.shape[2:])
    if x.numel() == 0:
        converged = x.new_ones(b, dtype=torch.bool)
        value = points.sum(2) + 0 * alpha[:, None]  # DDP wants a gradient for a learned alpha
        return PoolSolution(value.to(x.dtype), x.new_zeros(shape), converged, 0)

    with autocast_off(x.device):
        with torch.no_grad():
            minimum = minimise_in_groups(points, weights, alpha, options)
        if minimum.y.isnan().any():
            _explain_failure(x, weights, alpha)
        if options.backward == "unrolled":
            minimum = unroll(points, weights, alpha, minimum, options)
            value = (minimum.y.reshape(b, m) + 0 * alpha[:, None]).to(x.dtype)
        else:
            value = ImplicitGradient.apply(points, weights, alpha, minimum, options)

    influence = minimum.influence.view(b, -1, points.shape[2]).to(x.dtype)
    if weights is not None:
        influence = influence * weights.any(1).view(b, 1, 1)
    converged = minimum.converged.view(b, -1).all(1)
    checks.warn_unless_converged("robust pooling", converged, "raise max_iter, tol or alpha")
    return PoolSolution(value, influence.reshape(shape), converged, minimum.iterations)


def has_lone_point(solution: PoolSolution, weights: Tensor | None, options: Options) -> bool:
    """Whether a non-convex penalty shut out all of some set but one point (in most channels)."""
    if options.penalty.convex or solution.influence.numel() == 0:
        return False
    b, m = solution.value.shape
    influence = solution.influence.reshape(b, m if options.channelwise else 1, -1)
    lone = (influence.amax(2) > 0.99).float().mean(1) > 0.5
    if weights is not None:
        lone &= weights.amax(1) < 0.9 * weights.sum(1)
    return influence.shape[2] > 1 and bool(lone.any())


def _like(x: Tensor) -> Tensor:
    """An empty tensor with the batch size and device of `x`, in the working precision."""
    return upcast(x.new_empty(len(x), 0))


def _explain_failure(x: Tensor, weights: Tensor | None, alpha: Tensor) -> NoReturn:
    """Bad entries spoil the result, so only then is a pass over `x` spent on finding them."""
    valid = x.isfinite()
    if weights is not None:
        valid |= (weights == 0).view(len(x), 1, *x.shape[2:])
    checks.check_entries("x", x, valid, "finite outside its padding")
    raise checks.NonFiniteError(
        "x and x / alpha must stay below 1e150, and penalty must have a finite derivative; got x "
        f"up to {x.nan_to_num(0, 0, 0).abs().max().item():g}, alpha down to {alpha.min().item():g}"
    )
