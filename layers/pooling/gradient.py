"""The backward pass. With dᵢ = xᵢ − y, solve H w = v for H = Σ pᵢ(κ₁ᵢ I + κ₂ᵢ dᵢdᵢᵀ); then

    ∂J/∂xᵢ = pᵢ(κ₁ᵢ w + κ₂ᵢ tᵢ dᵢ)    ∂J/∂pᵢ = κ₁ᵢ tᵢ    ∂J/∂α = Σ pᵢ tᵢ ∂κ₁ᵢ/∂α    tᵢ = wᵀdᵢ

Here `kappa1` and `kappa2` include pᵢ and are divided by Σ pᵢκ₁ᵢ, which changes none of these.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ddn_apps.layers.linalg import conjugate_gradients
from ddn_apps.layers.pooling.sets import ExpandedSets, Sets, dot, norm, rows_where
from ddn_apps.layers.pooling.solver import MIN_CURVATURE

DAMPING = 1e-10  # of κ₂, on the careful path
MAX_CHOLESKY_CHANNELS = 8  # for `auto`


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
    terms = _Terms(sets, centre, sets.distances(centre) if s is None else s, damping=0)
    w, solved = terms.solve(v.masked_fill(careful, 0), method)
    result = terms.gradients(w, w, out, sensitivity)

    careful = careful | ~solved | (MIN_CURVATURE * norm(w) > norm(v))
    if careful.any():
        rows = rows_where(careful)
        part, redone = _differentiate_carefully(sets.take(rows), y[rows], v[rows], method)
        out[rows] = part.to(out.dtype)
        if result is not None and redone is not None:
            result.weights[rows], result.alpha[rows] = (value.to(out.dtype) for value in redone)
    return result


def _differentiate_carefully(
    sets: Sets, y: Tensor, v: Tensor, method: str
) -> tuple[Tensor, Sensitivity | None]:
    """In float64, with an answer for flat minima too.

    Damping κ₂ in both H and B regularises H, and keeps Σ ∂J/∂xᵢ = v: along a flat direction the
    points share the gradient by influence. Where H is not even semidefinite they share all of it.
    """
    sets = sets.in_float64()
    y, v = y.to(sets.x.dtype), v.to(sets.x.dtype)
    terms = _Terms(sets, y, sets.distances(y), max(DAMPING, 100 * torch.finfo(y.dtype).eps))
    w, solved = terms.solve(v, method)
    w = torch.where(solved, w, v)
    if terms.kappa2 is not None:
        terms.kappa2 = torch.where(solved, terms.kappa2, 0.0)
    # On a flat minimum y jumps with the weights, and 1 / damping would be no use as a gradient.
    flat = 1e3 * terms.damping * norm(w) > norm(v)
    out = torch.empty_like(sets.x)
    return out, terms.gradients(w, torch.where(flat, v, w), out, sensitivity=True)


class _Terms:
    """κ₁ and κ₂ at the solution, and what is built from them."""

    def __init__(self, sets: Sets, y: Tensor, s: Tensor, damping: float) -> None:
        self.sets, self.y, self.s, self.damping = sets, y, s, damping
        self.kappa1 = sets.influence(s)
        self.ratio = self.kappa2 = None
        if sets.penalty.bends:
            self.ratio = sets.penalty.kappa_ratio(s)
            self.kappa2 = (self.ratio * ((1 - damping) / sets.alpha.square())).mul_(self.kappa1)

    def solve(self, v: Tensor, method: str) -> tuple[Tensor, Tensor]:
        """w = H⁻¹v, and whether H was positive definite."""
        sets, y, kappa2 = self.sets, self.y, self.kappa2
        _, m, n = sets.x.shape
        if kappa2 is None:
            return v, torch.ones_like(sets.alpha, dtype=torch.bool)
        if m == 1:
            hessian = 1 + dot(kappa2, self.s) * sets.alpha.square()
            return v / hessian, hessian > 0
        if method == "cholesky" or (method == "auto" and m <= MAX_CHOLESKY_CHANNELS):
            d = sets.x - y.mT
            hessian = (d * kappa2) @ d.mT
            hessian.diagonal(dim1=1, dim2=2).add_(1)
            factor, failure = torch.linalg.cholesky_ex(hessian)
            return torch.cholesky_solve(v.mT, factor).mT, (failure == 0).view(-1, 1, 1)

        def times_hessian(w: Tensor) -> Tensor:
            w = w.unsqueeze(1)
            return sets.combine(sets.project(w, y).mul_(kappa2), y).add_(w).squeeze(1)

        tol = 1e-11 if v.dtype == torch.float64 else 1e-4
        max_iter = 2 * min(m, n) + 10  # twice what exact arithmetic could need
        w, solved = conjugate_gradients(times_hessian, v.squeeze(1), tol=tol, max_iter=max_iter)
        return w.unsqueeze(1), solved.view(-1, 1, 1)

    def gradients(
        self, w: Tensor, w_for_weights: Tensor, out: Tensor, sensitivity: bool
    ) -> Sensitivity | None:
        sets, y = self.sets, self.y
        t = None
        if self.kappa2 is None:
            torch.mul(w.mT, self.kappa1, out=out)
        else:
            t = sets.project(w, y)
            self._write_gradient(w, self.kappa2 * t, out)
        if not sensitivity:
            return None

        if t is None or w_for_weights is not w:
            t = sets.project(w_for_weights, y)
        # Σ κ₁ᵢtᵢ is zero at the exact solution; taking it out removes what the solver left.
        by_weight = (t - dot(self.kappa1, t)).mul_(self.kappa1)
        if self.ratio is None:
            return Sensitivity(by_weight, torch.zeros_like(sets.alpha))
        return Sensitivity(by_weight, -dot(by_weight, self.ratio * self.s))

    def _write_gradient(self, w: Tensor, c: Tensor, out: Tensor) -> None:
        """κ₁ᵢ w + cᵢ (xᵢ − y)."""
        x, y = self.sets.x, self.y
        if not isinstance(self.sets, ExpandedSets):
            torch.sub(x, y.mT, out=out).mul_(c).addcmul_(w.mT, self.kappa1)
            return
        # A scaling of the columns of x, then an update of rank two.
        torch.mul(x, c, out=out)
        channels, points = torch.cat([w, -y], 1), torch.cat([self.kappa1, c], 1)
        if out.is_contiguous():
            out.baddbmm_(channels.mT, points)
        else:
            out.mT.baddbmm_(points.mT, channels)
