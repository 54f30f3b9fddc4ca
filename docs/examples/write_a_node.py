"""Write a declarative layer of your own: ridge regression, with its penalty learned end to end."""

import torch
from torch import nn

from ddn_apps.layers import DeclarativeNode

FEATURES, SAMPLES, NOISE = 10, 15, 2.0


class Ridge(DeclarativeNode):
    def __init__(self):
        super().__init__()
        self.log_penalty = nn.Parameter(torch.tensor(-2.0))

    def objective(self, inputs, targets, y):
        errors = (inputs @ y[..., None])[..., 0] - targets
        return errors.square().sum(1) + self.log_penalty.exp() * y.square().sum(1)

    def solve(self, inputs, targets):
        """Any solver will do, since autograd never looks inside it."""
        gram = inputs.mT @ inputs + self.log_penalty.exp() * torch.eye(FEATURES)
        return torch.linalg.solve(gram, (inputs * targets[..., None]).sum(1))


torch.manual_seed(0)
ridge = Ridge()
optimiser = torch.optim.Adam(ridge.parameters(), lr=0.1)
for _ in range(100):
    weights, inputs = torch.randn(64, FEATURES), torch.randn(64, SAMPLES, FEATURES)
    targets = (inputs @ weights[..., None])[..., 0] + NOISE * torch.randn(64, SAMPLES)
    optimiser.zero_grad()
    (ridge(inputs, targets) - weights).square().mean().backward()
    optimiser.step()

# For weights of unit variance, the best penalty is the variance of the noise.
penalty = ridge.log_penalty.exp().item()
print(f"learned a penalty of {penalty:.1f}; the best is {NOISE**2:.1f}")
