"""The baselines' values, worked out by hand."""

import math

import torch
from torch.testing import assert_close

from ddn_apps.models.baselines import DualSoftmax


def test_the_dual_softmax_multiplies_two_softmaxes_and_ignores_padding():
    # With this gamma the weights are [[1, 1/2], [1/4, 1]]. The third row is padding.
    cost = torch.tensor([[[0.0, 1.0], [2.0, 0.0], [-9.0, -9.0]]])
    masks = torch.tensor([[True, True, False]]), torch.tensor([[True, True]])
    over_columns = torch.tensor([[2 / 3, 1 / 3], [1 / 5, 4 / 5], [0, 0]])
    over_rows = torch.tensor([[4 / 5, 1 / 3], [1 / 5, 2 / 3], [0, 0]])
    assert_close(DualSoftmax(math.log(2))(cost, *masks).exp()[0], over_columns * over_rows)
