import pytest
import safetensors.torch
import torch
import torchvision

from ddn_apps.config import load_config
from ddn_apps.data.module import Facts, Outliers
from ddn_apps.data.pairs.batch import Sets
from ddn_apps.errors import UserError
from ddn_apps.models import weights
from ddn_apps.models.backbone import Backbone, convolutional_part
from ddn_apps.training.build import build_data, build_task

MATCHERS = ["ot", "ot_dustbin", "ot_unbalanced", "dual_softmax", "dual_softmax_matchability"]


def model_and_batch(*settings):
    config = load_config(settings)
    data = build_data(config)
    data.setup()
    torch.manual_seed(0)
    return build_task(config, data.facts).model.eval(), data.examples(4, Outliers())


@pytest.mark.parametrize("pool", ["max", "mean", "huber", "welsch"])
def test_pointnet_ignores_order_and_shares_out_influence(pool):
    model, (clouds, _) = model_and_batch(f"pool={pool}")
    model.train()(clouds)  # gives the pool its running spread
    model.eval()
    order = torch.randperm(clouds.shape[1])
    torch.testing.assert_close(model(clouds[:, order]), model(clouds), rtol=1e-3, atol=1e-3)
    torch.testing.assert_close(model.influence(clouds).sum(1), torch.ones(4))


@pytest.mark.parametrize("matcher", MATCHERS)
def test_permuting_the_points_permutes_the_plan(matcher):
    model, (a, b, _, _) = model_and_batch("experiment=point_matching", f"matcher={matcher}")
    rows, columns = torch.randperm(a.mask.shape[1]), torch.randperm(b.mask.shape[1])
    moved = (Sets(*(t[:, order] for t in s[:3])) for s, order in ((a, rows), (b, columns)))
    plan = model(*moved).exp()[:, : len(rows), : len(columns)]
    torch.testing.assert_close(plan, model(a, b).exp()[:, rows][:, :, columns], rtol=0, atol=1e-3)


@pytest.mark.parametrize("matcher", MATCHERS)
def test_a_pair_gets_the_same_plan_without_its_padding(matcher):
    model, (a, b, _, _) = model_and_batch("experiment=point_matching", f"matcher={matcher}")
    assert not a.mask.all() and not b.mask.all()
    for index, together in enumerate(model(a, b).exp()):
        m, n = a.mask[index].sum(), b.mask[index].sum()
        alone = (Sets(*(t[[index], :size] for t in s[:3])) for s, size in ((a, m), (b, n)))
        torch.testing.assert_close(
            model(*alone).exp()[0, :m, :n], together[:m, :n], rtol=0, atol=1e-3
        )


@pytest.mark.parametrize("rho", [0.2, 3])
def test_an_unbalanced_match_keeps_the_mass_that_its_cost_and_rho_allow(rho):
    settings = ["experiment=point_matching", "matcher=ot_unbalanced", f"matcher.rho={rho}"]
    model = build_task(load_config(settings), Facts(dimensions=2)).model
    cost, real = torch.tensor([[[0.0, 9.0], [9.0, 1.0]]]), torch.ones(1, 2, dtype=torch.bool)
    expected = -cost[0].diagonal() / (2 * rho + 1 / model.matcher.gamma)
    found = model.log_plan(cost, real, real)[0].diagonal()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    "name", ["small", "resnet18", "convnext_tiny", "efficientnet_b0", "mobilenet_v3_small"]
)
def test_each_family_trains_only_its_last_stage(name):
    settings = [f"model.backbone={name}", "model.trainable_stages=1"]
    config = load_config(["experiment=image_shapes", *settings])
    model = build_task(config, Facts(classes=["a", "b"])).model.train()
    frozen = model.encoder.stages[:-1]
    before = {key: tensor.clone() for key, tensor in frozen.state_dict().items()}
    model(torch.rand(3, 3, 64, 64)).square().sum().backward()
    assert all(parameter.grad is not None for parameter in model.encoder.stages[-1].parameters())
    assert all(parameter.grad is None for parameter in frozen.parameters())
    torch.testing.assert_close(frozen.state_dict(), before, rtol=0, atol=0)


@pytest.mark.parametrize("file", ["plain.pt", "wrapped.ckpt", "weights.safetensors"])
def test_a_weights_file_gives_torchvisions_own_features(tmp_path, file):
    network = torchvision.models.mobilenet_v3_small().eval()
    state = {key: value + 0.01 * torch.rand(()) for key, value in network.state_dict().items()}
    network.load_state_dict(state)
    if file.endswith("safetensors"):
        safetensors.torch.save_file(state, tmp_path / file)
    else:
        wrapped = {"state_dict": {f"module.{key}": value for key, value in state.items()}}
        torch.save(state if file == "plain.pt" else wrapped, tmp_path / file)
    trunk = convolutional_part("mobilenet_v3_small")
    weights.load_file(trunk, tmp_path / file)
    backbone, images = Backbone(trunk).eval(), torch.rand(2, 3, 64, 64)
    expected = network.features((images - backbone.mean) / backbone.std)
    torch.testing.assert_close(backbone(images), expected, rtol=1e-3, atol=1e-5)
    with pytest.raises(UserError, match="does not fit"):
        weights.load_file(convolutional_part("small"), tmp_path / file)


def test_a_pickled_model_is_not_unpickled(tmp_path):
    trunk = convolutional_part("small")
    torch.save(trunk, tmp_path / "whole.pt")
    with pytest.raises(UserError, match="not a state dict"):
        weights.load_file(trunk, tmp_path / "whole.pt")


def test_a_failed_download_is_an_error(monkeypatch):
    def fail(*source):
        raise OSError("no network")

    monkeypatch.setattr("huggingface_hub.try_to_load_from_cache", lambda *source: None)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", fail)
    with pytest.raises(UserError, match="resnet18: no network"):
        build_task(load_config(["experiment=imagenette"]), Facts(classes=["a", "b"]))
