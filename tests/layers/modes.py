import copy
import pickle

import torch
from torch.testing import assert_close
from torch.utils.checkpoint import checkpoint


def assert_same_in_every_mode_and_copy(layer, x, value_and_gradient, *more_twins):
    """Also that the input and the global random state are left alone."""
    original, x, state = x, x.clone(), torch.get_rng_state()
    expected = value_and_gradient(layer, x)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            assert_close(layer(x.clone()), expected[0])
            assert not torch.is_grad_enabled() and not layer(x).requires_grad
    twins = [
        copy.deepcopy(layer),
        pickle.loads(pickle.dumps(layer)),
        lambda x: checkpoint(layer, x, use_reentrant=False),
        lambda x: layer(x).mul_(1),
        lambda x: layer(x.mT.contiguous().mT),
        *more_twins,
    ]
    for twin in twins:
        assert_close(value_and_gradient(twin, x), expected)
    assert torch.is_grad_enabled()
    assert torch.equal(x, original) and torch.equal(state, torch.get_rng_state())
