"""The layers that the declarative ones replace."""

import torch
from torch import Tensor, nn


class MaxPool(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        """`(b, m, *)` to `(b, m)`."""
        return x.flatten(2).max(2).values


class MeanPool(nn.Module):
    def forward(self, x: Tensor) -> Tensor:
        """`(b, m, *)` to `(b, m)`."""
        return x.flatten(2).mean(2)


class DualSoftmax(nn.Module):
    """The logarithm of a softmax over rows times a softmax over columns, of `-gamma * cost`."""

    log = True

    def __init__(self, gamma: float = 1.0, *, learn_gamma: bool = False) -> None:
        super().__init__()
        self.gamma = gamma
        self.log_gamma = nn.Parameter(torch.tensor(gamma).log()) if learn_gamma else None

    def forward(self, cost: Tensor, row_mask: Tensor, col_mask: Tensor) -> Tensor:
        """`cost` is `(b, m, n)`, and the masks `(b, m)` and `(b, n)` are True for real points."""
        scores = cost * -(self.gamma if self.log_gamma is None else self.log_gamma.exp())
        over_columns = scores.masked_fill(~col_mask[:, None, :], -torch.inf).log_softmax(2)
        over_rows = scores.masked_fill(~row_mask[:, :, None], -torch.inf).log_softmax(1)
        return over_columns + over_rows
