"""The callback on this package's own layers."""

import pytest
import torch
from pytorch_lightning import seed_everything

from ddn_apps.gradient_cost import GradientCost
from ddn_apps.layers import PartialAssignment, RobustVectorPool
from tests.gradient_cost.known_layers import BATCH, Task, fit

pytestmark = [
    pytest.mark.filterwarnings("ignore:::pytorch_lightning"),
    pytest.mark.filterwarnings("error:GradientCost"),
]
MASK = torch.tensor([True, True, True, False]).expand(BATCH, -1)


def pool(layer, x):
    return layer(x.view(BATCH, 2, 4), MASK).repeat(1, 4)


def match(layer, x):
    cost = x.view(BATCH, 2, 4)
    return layer(cost, row_mask=MASK[:, :2], col_mask=MASK)[:, :2, :4].exp().flatten(1)


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    ("make", "use", "least", "most"),
    [
        (lambda: RobustVectorPool("pseudo_huber", scale="spread"), pool, 0, 1e-3),
        (lambda: PartialAssignment(log=True), match, 0, 1e-3),
        (lambda: PartialAssignment(log=True, backward="approx"), match, 0.05, 10),
        (
            lambda: PartialAssignment(log=True, backward="unrolled", tol=0, max_iter=1),
            match,
            0.01,
            10,
        ),
    ],
    ids=["pool", "exact", "approx", "one iteration"],
)
def test_the_error_tells_exact_from_approximate_and_training_is_unchanged(
    make, use, least, most, frozen
):
    def train(*callbacks):
        seed_everything(0)
        task = Task(make(), use, frozen)
        fit(task, *callbacks, steps=2)
        return task.state_dict().values()

    cost = GradientCost({"layer": "layer"})
    assert all(map(torch.equal, train(), train(cost)))
    metrics = cost.summary()
    assert len(metrics) == 9 and metrics["grad_cost/layer/iterations"] >= 1
    assert least < metrics["grad_cost/layer/gradient_error"] < most
