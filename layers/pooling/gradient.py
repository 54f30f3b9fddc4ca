"""The backward pass. With dᵢ = xᵢ − y, solve H w = v for H = Σ pᵢ(κ₁ᵢ I + κ₂ᵢ dᵢdᵢᵀ); then

    ∂J/∂xᵢ = pᵢ(κ₁ᵢ w + κ₂ᵢ tᵢ dᵢ)    ∂J/∂pᵢ = κ₁ᵢ tᵢ    ∂J/∂α = Σ pᵢ tᵢ ∂κ₁ᵢ/∂α    tᵢ = wᵀdᵢ

Dividing every κ by Σ pᵢκ₁ᵢ, as `Hessian` does, changes none of these.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.pooling.hessian import Hessian
from ddn_apps.layers.pooling.sets import ExpandedSets, Sets, dot, norm, rows_where
from ddn_apps.layers.pooling.solver import MIN_CURVATURE

LARGE_SIDE = 256  # on matrices this large both ways, BLAS is slow at an update of rank two


class Sensitivity(NamedTuple):
    """∂J/∂ log pᵢ and ∂J/∂ log α."""

    weights: Tensor
    alpha: Tensor


def differentiate(
    sets: Sets,
    y: Tensor,
    s: Tensor | None,
    careful: Tensor,
    v: Tensor,
    *,
    method: str,
    out: Tensor,
    sensitivity: bool,
) -> Sensitivity | None:
    """Write ∂J/∂x to `out (b, m, n)`, given v = ∂J/∂y and, if they were kept, the distances `s`."""
    centre = y.to(sets.x.dtype)
    if sets.x.shape[1] == 1 and sets.penalty.bends and not sensitivity:
        result, careful = None, careful | ~_write_scalar_gradient(sets, centre, v, out)
    else:
        hessian = Hessian(sets, centre, sets.distances(centre) if s is None else s, damped=False)
        w, definite, t = hessian.solve(v * ~careful, method)
        _write_gradient(hessian, w, t, out)
        result = _sensitivity(hessian, w, t) if sensitivity else None
        careful = careful | ~definite | (MIN_CURVATURE * norm(w) > norm(v))

    if careful.any():
        rows = rows_where(careful)
        part, redone = _differentiate_carefully(sets.take(rows), y[rows], v[rows], method)
        out[rows] = part.to(out.dtype)
        if result is not None:
            result.weights[rows], result.alpha[rows] = (value.to(out.dtype) for value in redone)
    return result


def _differentiate_carefully(
    sets: Sets, y: Tensor, v: Tensor, method: str
) -> tuple[Tensor, Sensitivity]:
    """In float64, with an answer for flat minima too.

    Where H is singular or indefinite, y may jump and has no derivative. The points then share the
    gradient by influence, which keeps Σ ∂J/∂xᵢ = v and is exact across a flat line.
    """
    sets = sets.in_float64()
    y, v = y.to(sets.x.dtype), v.to(sets.x.dtype)
    hessian = Hessian(sets, y, sets.distances(y), damped=True)
    w, definite, _ = hessian.solve(v, method)
    flat = ~definite | hessian.is_flat(w, v)
    w = torch.where(flat, v, w)
    if hessian.kappa2 is not None:
        hessian.kappa2 = hessian.kappa2.masked_fill(flat, 0)
    out = torch.empty_like(sets.x)
    _write_gradient(hessian, w, None, out)
    return out, _sensitivity(hessian, w, None)


def _write_scalar_gradient(sets: Sets, y: Tensor, v: Tensor, out: Tensor) -> Tensor:
    """In one dimension the points share v by pᵢφ″ᵢ. Return whether their sum is positive."""
    _, stiffness = sets.penalty.pull((sets.x - y).div_(sets.alpha))
    if sets.weights is not None:
        stiffness *= sets.weights
    total = stiffness.sum(2, keepdim=True)
    torch.mul(stiffness, v / total, out=out)
    return total > 0


def _write_gradient(hessian: Hessian, w: Tensor, t: Tensor | None, out: Tensor) -> None:
    """κ₁ᵢ w + cᵢ (xᵢ − y), with cᵢ = κ₂ᵢ tᵢ."""
    sets, y, kappa1, kappa2 = hessian.sets, hessian.y, hessian.kappa1, hessian.kappa2
    if kappa2 is None:
        torch.mul(w.mT, kappa1, out=out)
        return
    c = kappa2 * (sets.project(w, y) if t is None else t)
    if not isinstance(sets, ExpandedSets) or min(sets.x.shape[1:]) >= LARGE_SIDE:
        torch.sub(sets.x, y.mT, out=out).mul_(c).addcmul_(w.mT, kappa1)
        return
    # A scaling of the columns of x, then an update of rank two.
    torch.mul(sets.x, c, out=out)
    channels, points = torch.cat([w, y], 1), torch.cat([kappa1, c.neg_()], 1)
    if out.is_contiguous():
        out.baddbmm_(channels.mT, points)
    else:
        out.mT.baddbmm_(points.mT, channels)


def _sensitivity(hessian: Hessian, w: Tensor, t: Tensor | None) -> Sensitivity:
    t = hessian.sets.project(w, hessian.y) if t is None else t
    # Σ κ₁ᵢtᵢ is zero at the exact solution; taking it out removes what the solver left.
    by_weight = (t - dot(hessian.kappa1, t)).mul_(hessian.kappa1)
    if hessian.ratio is None:
        return Sensitivity(by_weight, torch.zeros_like(hessian.sets.alpha))
    return Sensitivity(by_weight, -dot(by_weight, hessian.ratio * hessian.s))
