"""The paper's penalties, written in s = (z / α)², where they are smooth at zero distance."""

import math

import torch
from torch import Tensor
from torch.nn.functional import threshold

from ddn_apps.layers.checks import check_name
from ddn_apps.layers.eager import inner_autograd

HALF_LOG2_E = math.log2(math.e) / 2  # exp(−s / 2) as a power of 2, which a CPU finds faster


class Penalty:
    """The cost φ of a point at distance z, as a function of s = (z / α)².

    A subclass writes `phi`, and autograd supplies the rest. Each method takes `s (*, n)`, with one
    set's points on the last axis, and returns that shape.
    """

    convex: bool = False
    """Whether φ is convex in z. If so, the solver needs only one start."""

    bends: bool = True
    """False promises that κ₂ ≡ 0, which spares the backward pass its linear solve."""

    def phi(self, s: Tensor) -> Tensor:
        """φ, elementwise and never decreasing. Constant factors do not matter."""
        raise NotImplementedError(f"{type(self).__name__} must define phi(self, s)")

    def kappa1(self, s: Tensor) -> Tensor:
        """κ₁ = φ′(z) / z = 2 dφ/ds, up to any positive factor for each set."""
        unrolling = torch.is_grad_enabled() and s.requires_grad
        with inner_autograd():
            s = _off_zero(s if unrolling else s.detach().clone().requires_grad_())
            kappa1 = 2 * _derivative(self.phi(s), s, create_graph=unrolling)
        if (kappa1 < 0).any():
            raise ValueError(f"penalty must never decrease; {type(self).__name__}.phi does")
        # Where φ is flat at every point, the way on is to the nearest.
        stranded = kappa1.amax(-1, keepdim=True) == 0
        return kappa1 + (stranded & (s == s.amin(-1, keepdim=True)))

    def kappa_ratio(self, s: Tensor) -> Tensor:
        """α² κ₂ / κ₁ = 2 d(log κ₁)/ds, which outlives the underflow of both."""
        with inner_autograd():
            s = _off_zero(s.detach().clone().requires_grad_())
            first = _derivative(self.phi(s), s, create_graph=True)
            second = _derivative(first, s, create_graph=False)
        return torch.where(first > 0, 2 * second / first.detach(), 0.0)

    def pull(self, d: Tensor) -> tuple[Tensor, Tensor]:
        """φ′ and φ″ in one dimension, at the offsets d = (x − y) / α, which it may overwrite."""
        s = d * d
        kappa1 = self.kappa1(s)
        return d.mul_(kappa1), torch.addcmul(kappa1, s.mul_(self.kappa_ratio(s)), kappa1)


class Quadratic(Penalty):
    convex = True
    bends = False

    def phi(self, s: Tensor) -> Tensor:
        return s / 2

    def kappa1(self, s: Tensor) -> Tensor:
        return torch.ones_like(s)


class PseudoHuber(Penalty):
    convex = True

    def phi(self, s: Tensor) -> Tensor:
        return s / ((1 + s).sqrt() + 1)  # √(1 + s) − 1, without its cancellation

    def kappa1(self, s: Tensor) -> Tensor:
        return (1 + s).rsqrt()

    def kappa_ratio(self, s: Tensor) -> Tensor:
        return (-1 - s).reciprocal_()

    def pull(self, d: Tensor) -> tuple[Tensor, Tensor]:
        kappa1 = (d * d).add_(1).rsqrt_()
        return d.mul_(kappa1), kappa1.pow_(3)


class Huber(Penalty):
    convex = True

    def phi(self, s: Tensor) -> Tensor:
        return s.clamp(max=1) / 2 + (s.clamp(min=1).sqrt() - 1)

    def kappa1(self, s: Tensor) -> Tensor:
        return s.clamp(min=1).rsqrt()

    def kappa_ratio(self, s: Tensor) -> Tensor:
        return threshold(s, 1, math.inf).reciprocal_().neg_()

    def pull(self, d: Tensor) -> tuple[Tensor, Tensor]:
        capped = d.clamp(-1, 1)
        return capped, d.eq_(capped)


class Welsch(Penalty):
    def phi(self, s: Tensor) -> Tensor:
        return 1 - (s.clamp(max=120) * -HALF_LOG2_E).exp2()

    def kappa1(self, s: Tensor) -> Tensor:
        # Shifted like a softmax, so that the nearest point never underflows.
        exponent = (s.detach().amin(-1, keepdim=True) - s).mul_(HALF_LOG2_E)
        return _exp2_or_zero(exponent)

    def kappa_ratio(self, s: Tensor) -> Tensor:
        return s.new_full((), -1).expand_as(s)

    def pull(self, d: Tensor) -> tuple[Tensor, Tensor]:
        bell = _exp2_or_zero(torch.addcmul(d.new_zeros(()), d, d, value=-HALF_LOG2_E))
        pull = d * bell
        return pull, bell.addcmul_(pull, d, value=-1)


class TruncatedQuadratic(Penalty):
    bends = False

    def phi(self, s: Tensor) -> Tensor:
        return s.clamp(max=1) / 2

    def kappa1(self, s: Tensor) -> Tensor:
        # With no point within α, the way on is to the nearest.
        reach = s.amin(-1, keepdim=True).clamp(min=1)
        return torch.le(s, reach, out=torch.empty_like(s))


PENALTIES: dict[str, Penalty] = {
    "quadratic": Quadratic(),
    "pseudo_huber": PseudoHuber(),
    "huber": Huber(),
    "welsch": Welsch(),
    "truncated_quadratic": TruncatedQuadratic(),
}


def as_penalty(penalty: str | Penalty) -> Penalty:
    """Look a name up, and let a user's own penalty through."""
    if isinstance(penalty, Penalty):
        return penalty
    check_name("penalty (unless it is a Penalty object)", penalty, PENALTIES)
    return PENALTIES[penalty]


def _exp2_or_zero(exponent: Tensor) -> Tensor:
    """In place, and cut to zero ahead of the denormal numbers, which are slow."""
    return threshold(exponent, -86, -math.inf, inplace=True).exp2_()


def _off_zero(s: Tensor) -> Tensor:
    """A square root in φ has no derivative at 0, even in the unused branch of a `where`."""
    return s + 1e-20


def _derivative(values: Tensor, s: Tensor, create_graph: bool) -> Tensor:
    if not values.requires_grad:
        return torch.zeros_like(s)
    (derivative,) = torch.autograd.grad(
        values.sum(), s, create_graph=create_graph, materialize_grads=True
    )
    return derivative
