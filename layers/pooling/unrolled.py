"""The baseline: autograd through the reweighted means."""

from functools import partial

from torch import Tensor

from ddn_apps.layers.pooling.descent import descend
from ddn_apps.layers.pooling.node import Options
from ddn_apps.layers.pooling.sets import make_sets
from ddn_apps.layers.pooling.solver import MAX_ITER, Minimum, default_tol
from ddn_apps.layers.pooling.starts import search


def unroll(
    x: Tensor, weights: Tensor | None, alpha: Tensor, known: Minimum, options: Options
) -> Minimum:
    """Solve again with autograd recording, in the precision that the `known` minimum needed."""
    sets = make_sets(x, weights, alpha, options.penalty, options.channelwise)
    if known.careful.any():
        sets = sets.in_float64()
    tol = default_tol(sets.x.dtype) if options.tol is None else options.tol
    plain = partial(descend, max_iter=options.max_iter or MAX_ITER, accelerate=False)
    at, iterations = search(sets, plain, tol)
    influence = at.influence.detach()
    return Minimum(at.y + at.step, None, influence, ~at.active, known.careful, iterations)
