"""Calls to the compiled CPU kernels, whose source is in `layers/kernels/transport`."""

import torch
from torch import Tensor

from ddn_apps.layers import kernels
from ddn_apps.layers.transport.problem import Arguments, Solved, Stopping


def solve(given: Arguments, start: Tensor | None, logarithm: bool, stopping: Stopping) -> Solved:
    """A sample whose arguments are bad, or need shifting, comes back with an error of NaN."""
    cost, gamma, rho, r, c, dustbins = given
    batch, m, n = cost.shape
    results = (
        cost.new_empty(batch, m, n),
        gamma.new_empty(batch, m + n),
        cost.new_empty(batch),
        cost.new_empty(batch, dtype=torch.bool),
        cost.new_empty(batch, dtype=torch.uint8),
    )
    summary = gamma.new_empty(3)
    options = dustbins, logarithm, *stopping
    kernels.run("transport", "solve", cost, gamma, rho, r, c, start, *options, *results, summary)
    iterations, missed, loose = summary.tolist()
    return Solved(*results, int(iterations), missed > 0, loose > 0)


def gradient(
    given: Arguments,
    potentials: Tensor,
    kind: Tensor,
    incoming: Tensor,
    logarithm: bool,
    masses: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    """−γW, the multipliers, and which samples were solved. `masses` asks for exact multipliers."""
    cost, gamma, rho = given[:3]
    batch, m, n = cost.shape
    results = (
        cost.new_empty(batch, m, n),
        gamma.new_empty(batch, m + n),
        cost.new_empty(batch, dtype=torch.bool),
    )
    found = potentials.contiguous(), kind, incoming, logarithm, masses
    kernels.run("transport", "gradient", cost, gamma, rho, *found, *results)
    return results


def render(cost: Tensor, gamma: Tensor, potentials: Tensor, logarithm: bool) -> Tensor:
    """The plan, or its logarithm."""
    out = cost.new_empty(cost.shape)
    kernels.run("transport", "render", cost, gamma, None, potentials.contiguous(), logarithm, out)
    return out
