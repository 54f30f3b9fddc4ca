import warnings

import pytest
import torch

from ddn_apps.layers import ConvergenceWarning


@pytest.fixture(autouse=True)
def seeded_and_strict():
    torch.manual_seed(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        yield
