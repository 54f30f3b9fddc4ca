"""A batch of pooling problems, and the three products through which the solver reads `x`.

Throughout the package a centre or direction is a row `(b, 1, m)`, a value for each point is
`(b, 1, n)`, and a value for each set is `(b, 1, 1)`. Trying k centres at once puts k for the 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import torch
from torch import Tensor

from ddn_apps.layers.pooling.penalties import Penalty


def dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(2, keepdim=True)


def norm(a: Tensor) -> Tensor:
    length: Tensor = torch.linalg.vector_norm(a, dim=2, keepdim=True)
    return length


def rows_where(mask: Tensor) -> Tensor:
    return mask.flatten().nonzero().flatten()


def _at(values: Tensor, rows: Tensor | None) -> Tensor:
    return values if rows is None else values[rows]


@dataclass(frozen=True)
class Sets:
    """Points `x (b, m, n)` with `weights (b, 1, n)` that sum to 1, and `alpha (b, 1, 1)`.

    Padding holds zeros. Each product forms the differences xᵢ − y first, so nothing cancels.
    """

    x: Tensor
    weights: Tensor | None
    alpha: Tensor
    penalty: Penalty

    max_offset: ClassVar[float] = 32
    """How far from the origin, in units of its own size, a set is still resolved well."""

    def take(self, rows: Tensor) -> Self:
        """The sets at the ascending indices `rows`."""
        if len(rows) == len(self.x):
            return self
        weights = None if self.weights is None else self.weights[rows]
        x = (
            self.x.index_select(0, rows)
            if self.x.is_contiguous()
            else self.x.mT.index_select(0, rows).mT
        )
        return replace(self, x=x, weights=weights, alpha=self.alpha[rows])

    def in_float64(self) -> "Sets":
        """The same problems, for the slow and careful path. Apple's GPUs have no float64."""
        dtype = torch.float32 if self.x.device.type == "mps" else torch.float64
        weights = None if self.weights is None else self.weights.to(dtype)
        return Sets(self.x.to(dtype), weights, self.alpha.to(dtype), self.penalty)

    def distances(self, y: Tensor) -> Tensor:
        """sᵢ = ‖xᵢ − y‖² / α²."""
        if y.shape[1] > 1:
            return torch.cat([self.distances(centre) for centre in y.split(1, dim=1)], 1)
        squares = (self.x - y.mT).div_(self.alpha).square_()
        return squares if self.x.shape[1] == 1 else squares.sum(1, keepdim=True)

    def combine(self, c: Tensor, y: Tensor) -> Tensor:
        """Σ cᵢ (xᵢ − y)."""
        if y.shape[1] > 1:
            pairs = zip(c.split(1, dim=1), y.split(1, dim=1), strict=True)
            return torch.cat([self.combine(*pair) for pair in pairs], 1)
        offsets = self.x - y.mT
        return dot(c, offsets) if self.x.shape[1] == 1 else c @ offsets.mT

    def step(self, influence: Tensor, y: Tensor) -> Tensor:
        """`combine` for shares that sum to 1: the way from y to their mean."""
        return self.combine(influence, y)

    def project(self, w: Tensor, y: Tensor) -> Tensor:
        """wᵀ(xᵢ − y)."""
        offsets = self.x - y.mT
        return offsets.mul_(w) if self.x.shape[1] == 1 else w @ offsets

    def start(self) -> Tensor:
        """Where the first descent begins: the mean."""
        if self.weights is None:
            return self.x.mean(2).unsqueeze(1)
        return self.weights @ self.x.mT

    def points(self, index: Tensor) -> Tensor:
        """The points `(b, k, m)` at `index (b, 1, k)`."""
        if self.x.stride(1) == 1:
            return self.x.mT.gather(1, index.mT.expand(-1, -1, self.x.shape[1]))
        return self.x.gather(2, index.expand(-1, self.x.shape[1], -1)).mT.contiguous()

    def influence(self, s: Tensor, rows: Tensor | None = None) -> Tensor:
        """pᵢκ₁ᵢ, normalised to sum to 1. With `rows`, `s` is for those sets alone."""
        pull = self.penalty.kappa1(self.padding_last(s, rows))
        if self.weights is not None:
            pull = pull * _at(self.weights, rows)
        return pull / pull.sum(2, keepdim=True)

    def weigh(self, s: Tensor, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """The influence, and the radius: the mean distance to the points, weighted by it."""
        influence = self.influence(s, rows)
        with torch.no_grad():  # on a CPU, rsqrt is the faster root
            radius = (influence / s.rsqrt()).sum(2, keepdim=True).mul_(_at(self.alpha, rows))
        return influence, radius

    def curvature(self, s: Tensor, influence: Tensor, along: Tensor) -> Tensor:
        """eᵀHe / Σ pᵢκ₁ᵢ for a unit vector e, given `along` = eᵀ(xᵢ − y) / α."""
        bending = (self.penalty.kappa_ratio(s) * along).mul_(along).mul_(influence)
        return bending.sum(2, keepdim=True).add_(1)

    def curvature_towards(self, target: Tensor, y: Tensor, s: Tensor, influence: Tensor) -> Tensor:
        """The curvature at `y` along the line to `target`."""
        line = target - y
        return self.curvature(s, influence, self.project(line / (norm(line) * self.alpha), y))

    def bending(self, s: Tensor, influence: Tensor) -> Tensor:
        """What each point adds to the curvature along its own direction from y."""
        return (self.penalty.kappa_ratio(s) * s).mul_(influence)

    def curvature_bound(self, s: Tensor, influence: Tensor) -> Tensor:
        """The curvature if all the bending were in one direction, as it is in one dimension."""
        return self.bending(s, influence).sum(2, keepdim=True).add_(1)

    def objective(self, s: Tensor) -> Tensor:
        return self.average(self.penalty.phi(s))

    def average(self, values: Tensor) -> Tensor:
        return values.mean(2, keepdim=True) if self.weights is None else dot(self.weights, values)

    def padding_last(self, s: Tensor, rows: Tensor | None = None) -> Tensor:
        """Move padding out to the farthest distance, so that it is never the nearest point."""
        if self.weights is None:
            return s
        return torch.addcmul(s, _at(self._padding, rows), s.detach().amax(2, keepdim=True))

    @cached_property
    def alpha_squared(self) -> Tensor:
        return self.alpha * self.alpha

    @cached_property
    def _padding(self) -> Tensor:
        assert self.weights is not None
        return (self.weights == 0).to(self.x.dtype)


@dataclass(frozen=True)
class ExpandedSets(Sets):
    """The same products, multiplied out: one read of `x` each, and no full-size temporary.

    They cancel when a set is far from the origin, which the solver checks afterwards.
    """

    max_offset: ClassVar[float] = 8

    def take(self, rows: Tensor) -> Self:
        subset = super().take(rows)
        if subset is not self and "_squares" in vars(self):
            vars(subset)["_squares"] = self._squares[rows]
        return subset

    def distances(self, y: Tensor) -> Tensor:
        squares = (self._squares + dot(y, y)).baddbmm_(y, self.x, alpha=-2)
        return squares.clamp_min_(0).div_(self.alpha_squared)

    def combine(self, c: Tensor, y: Tensor) -> Tensor:
        return torch.bmm(c, self._transposed).addcmul_(c.sum(2, keepdim=True), y, value=-1)

    def step(self, influence: Tensor, y: Tensor) -> Tensor:
        return torch.baddbmm(y, influence, self._transposed, beta=-1)

    def project(self, w: Tensor, y: Tensor) -> Tensor:
        return torch.bmm(w, self.x).sub_(dot(w, y))

    def start(self) -> Tensor:
        """If any start will do, the step from the origin, whose distances are known already.

        It costs what the mean does, and large outliers drag it much less.
        """
        if not self.penalty.convex:
            return super().start()
        return torch.bmm(self.influence(self._squares / self.alpha_squared), self._transposed)

    @cached_property
    def _transposed(self) -> Tensor:
        return self.x.mT

    @cached_property
    def _squares(self) -> Tensor:
        # The norm needs no temporary, but is several times slower across strides.
        if self.x.stride(1) == 1:
            return norm(self._transposed).mT.square()
        # Adding up blocks of channels keeps the temporary small.
        first, *others = self.x.chunk(min(8, 1 + self.x.numel() // 2**19), dim=1)
        squares = first * first
        for block in others:
            squares[:, : block.shape[1]].addcmul_(block, block)
        return squares.sum(1, keepdim=True)


def make_sets(
    x: Tensor, weights: Tensor | None, alpha: Tensor, penalty: Penalty, channelwise: bool
) -> Sets:
    """Prepare `x (b, m, n)`, `weights (b, n)` and `alpha (b,)`, in the dtype of `alpha`.

    Channelwise pooling is b·m problems in one dimension.
    """
    x, alpha = x.to(alpha.dtype), alpha.reshape(-1, 1, 1)
    if weights is not None:
        weights = weights.unsqueeze(1)
        if not weights.all():
            real = weights > 0
            x, weights = torch.where(real, x, 0.0), weights * real  # no gradient for either
        # An empty set becomes n points at the origin.
        largest = weights.detach().amax(2, keepdim=True)
        empty = largest == 0
        weights = (weights / (largest + empty)).masked_fill(empty, 1)
        weights = weights / weights.sum(2, keepdim=True)
    if channelwise:
        _, m, n = x.shape
        x, alpha = x.reshape(-1, 1, n), alpha.repeat_interleave(m, 0)
        weights = None if weights is None else weights.repeat_interleave(m, 0)
    if x.shape[1] == 1:
        return Sets(x.contiguous(), weights, alpha, penalty)
    return ExpandedSets(x if x.mT.is_contiguous() else x.contiguous(), weights, alpha, penalty)
