"""Learn to sort from orderings alone, with exact, unrolled and approximate gradients."""

import torch
from torch import nn

from ddn_apps.layers import OptimalTransport

ITEMS, FEATURES, GAMMA = 8, 5, 20.0
SLOTS = torch.linspace(-1.5, 1.5, ITEMS)
HIDDEN_KEY = torch.linspace(-1, 1, FEATURES)


def generated_lists(count):
    """Items, and the place of each when its list is sorted by a key that the model never sees."""
    items = torch.randn(count, ITEMS, FEATURES)
    return items, (items @ HIDDEN_KEY).argsort().argsort()


def share_sorted_right(layer):
    torch.manual_seed(0)
    score = nn.Linear(FEATURES, 1)
    optimiser = torch.optim.Adam(score.parameters(), lr=0.03)
    for _ in range(150):
        items, places = generated_lists(32)
        cost = (score(items).tanh() - SLOTS).square()  # of putting each item in each slot
        plan = ITEMS * layer(cost)  # a soft permutation
        optimiser.zero_grad()
        (plan @ SLOTS - SLOTS[places]).square().mean().backward()
        optimiser.step()
    items, places = generated_lists(1000)
    return float((score(items)[..., 0].argsort().argsort() == places).float().mean())


layers = {
    "exact": OptimalTransport(GAMMA),
    "unrolled, 5 iterations": OptimalTransport(GAMMA, backward="unrolled", tol=0, max_iter=5),
    "approximate": OptimalTransport(GAMMA, backward="approx"),
}
accuracy = {name: share_sorted_right(layer) for name, layer in layers.items()}
for name, share in accuracy.items():
    print(f"{name}: {share:.0%} of items in the right place")
