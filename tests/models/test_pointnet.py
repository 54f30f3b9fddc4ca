import pytest
import torch
from torch import nn

from ddn_apps.data.clouds.preparation import WEIGHT
from ddn_apps.layers import RobustVectorPool
from ddn_apps.models.baselines import MeanPool
from ddn_apps.models.pointnet import PointNet


class Median(nn.Module):
    def forward(self, x):
        return x.median(2).values


def pointnet(pool, **options):
    torch.manual_seed(0)
    sizes = {"widths": [64], "frequencies": 2, "frequency_scale": 1, "head_widths": []}
    return PointNet(pool, 3, **sizes, batch_norm=True, dropout=0, shape_values=9, **options)


@pytest.mark.parametrize("encoding", ["sparse", "centred", "plain"])
@pytest.mark.parametrize("pool", [MeanPool(), RobustVectorPool("huber", 2.0)], ids=str)
def test_a_point_of_weight_two_counts_as_two_points(pool, encoding):
    model, clouds = pointnet(pool, encoding=encoding).eval(), 3 * torch.rand(2, 10, 13)
    repeated, heavier = torch.cat([clouds, clouds[:, :4]], dim=1), clouds.clone()
    heavier[:, :4, WEIGHT] *= 2
    torch.testing.assert_close(model(heavier), model(repeated), rtol=0, atol=1e-3)
    assert not torch.allclose(model(heavier), model(clouds), rtol=0, atol=1e-3)


def test_a_pool_that_takes_no_weights_is_given_none():
    assert pointnet(Median()).influence(torch.rand(2, 10, 13)).shape == (2, 10)


def test_sparse_features_start_out_rare_and_a_silent_one_has_a_finite_gradient():
    model, clouds = pointnet(MeanPool(), encoding="sparse"), torch.randn(50, 4, 13).abs()
    assert 0.03 < (model.encoder(clouds) > 0).float().mean() < 0.1
    model(clouds).square().sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
