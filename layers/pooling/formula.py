"""The backward pass as the paper has it, in ordinary operators that autograd can follow.

The equations are those of Gould, Campbell, Ben-Shabat, Koneputugodage and Xu, "Exploiting Problem
Structure in Deep Declarative Networks: Two Case Studies" (2022), with a weight pᵢ on each point.
This form gives second derivatives and forward mode, and the fast paths are tested against it.
"""

import torch
from torch import Tensor

from ddn_apps.layers.pooling.penalties import Penalty, padding_last

FLAT = 1e-7  # a curvature below this share of a plain mean's counts as none


def gradients(
    x: Tensor, p: Tensor, alpha: Tensor, y: Tensor, v: Tensor, penalty: Penalty
) -> tuple[Tensor, Tensor, Tensor]:
    """DJ(x), DJ(p) and DJ(α), given v = DJ(y) at y = argmin_u Σ pᵢ φ(‖u − xᵢ‖; α) (eq. 4).

    `x` is `(b, m, n)`, `p` is `(b, 1, n)`, `alpha` is `(b, 1, 1)`, and `y` and `v` are `(b, m, 1)`.
    """
    d = (y - x) / alpha  # lengths are in units of α
    s = d.square().sum(1, keepdim=True)

    # Table 1. A factor common to all the κ cancels, so we choose Σ pᵢκ₁ᵢ = 1.
    kappa1 = penalty.kappa1(padding_last(s, p))
    kappa1 = kappa1 / (p * kappa1).sum(2, keepdim=True)
    kappa2 = kappa1 * penalty.kappa_ratio(s)

    # H = Σ pᵢ(κ₁ᵢI + κ₂ᵢdᵢdᵢᵀ) (eq. 8). Where it is singular y has no derivative, and dropping κ₂
    # shares v among the points by their influence.
    w, usable = v, kappa2
    if penalty.bends:
        flat = _is_flat(d.detach(), (p * kappa2).detach(), penalty.concave)
        usable = torch.where(flat, 0.0, kappa2)
        w = _solve(d, p * usable, v, penalty.concave)
    t = w.mT @ d

    for_x = p * (kappa1 * w + usable * t * d)  # eq. 10
    # Eq. 6 again, for the other inputs of the optimality condition Σ pᵢκ₁ᵢdᵢ = 0 (eq. 7).
    for_p = -alpha * kappa1 * t
    for_alpha = (p * kappa2 * s * t).sum(2, keepdim=True)
    return for_x, for_p, for_alpha


def _solve(d: Tensor, bend: Tensor, v: Tensor, concave: bool) -> Tensor:
    """H⁻¹v for H = I + Σ bendᵢ dᵢdᵢᵀ, by Cholesky factorisation."""
    matrix, root = _smaller_system(d, bend, concave)
    factor = torch.linalg.cholesky_ex(matrix).L
    if root is None:
        return torch.cholesky_solve(v, factor)
    return v + root @ torch.cholesky_solve(root.mT @ v, factor)  # Woodbury's identity


def _is_flat(d: Tensor, bend: Tensor, concave: bool) -> Tensor:
    matrix, _ = _smaller_system(d, bend / (1 - FLAT), concave)
    flat: Tensor = torch.linalg.cholesky_ex(matrix).info[:, None, None] != 0
    return flat


def _smaller_system(d: Tensor, bend: Tensor, concave: bool) -> tuple[Tensor, Tensor | None]:
    """H itself. Or, with fewer points than channels, I − RᵀR and R, where H = I − RRᵀ."""
    _, m, n = d.shape
    if m <= n or not concave:
        return torch.eye(m, dtype=d.dtype, device=d.device) + (d * bend) @ d.mT, None
    bent = bend < -1e-100  # the root has no derivative at 0
    root = d * torch.where(bent, -bend, 1.0).sqrt() * bent
    return torch.eye(n, dtype=d.dtype, device=d.device) - root.mT @ root, root
