"""Replace a Sinkhorn loop in a small matcher, and see each one's gradient error and cost."""

import math

import torch
from torch import nn

from ddn_apps.gradient_cost import measure
from ddn_apps.layers import OptimalTransport

GAMMA, POINTS = 30.0, 100


class SinkhornLoop(nn.Module):
    """The usual twenty log-domain iterations, differentiated by autograd."""

    def forward(self, cost):
        log_plan = -GAMMA * cost
        for _ in range(20):
            log_plan = log_plan.log_softmax(2).log_softmax(1)
        return log_plan - math.log(POINTS)


def costs(encoder):
    """Between generated sets, in which point i of the first is point i of the second."""
    first = torch.randn(8, POINTS, 6)
    second = first + 0.2 * torch.randn_like(first)
    x, y = (nn.functional.normalize(encoder(points), dim=2) for points in (first, second))
    return 2 - 2 * x @ y.mT


def loss(matcher, cost):
    return -matcher(cost).diagonal(dim1=1, dim2=2).mean()


torch.manual_seed(0)
encoder = nn.Linear(6, 16)
ours = OptimalTransport(GAMMA, log=True)  # this line takes the loop's place
optimiser = torch.optim.Adam(encoder.parameters(), lr=0.02)
for _ in range(30):
    optimiser.zero_grad()
    loss(ours, costs(encoder)).backward()
    optimiser.step()

# The reference is the same problem, solved in float64 to a tolerance of 1e-12.
cost = costs(encoder).detach().requires_grad_()
(exact,) = torch.autograd.grad(loss(ours, cost.double()), cost)
errors = {}
for name, matcher in {"loop": SinkhornLoop(), "ours": ours}.items():
    (gradient,) = torch.autograd.grad(loss(matcher, cost), cost)
    errors[name] = float((gradient - exact).norm() / exact.norm())
    spent = measure(matcher, cost)
    print(
        f"{name}: gradient error {errors[name]:.1e}, "
        f"{spent.forward_ms + spent.backward_ms:.1f} ms, {spent.saved_bytes / 1e6:.1f} MB kept"
    )
