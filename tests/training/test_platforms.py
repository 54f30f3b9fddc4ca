"""What a GPU, or a system without fork, would do differently, as far as this one can show it."""

import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import savemat
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode

from ddn_apps.config import load_config
from ddn_apps.data.pairs.willow import CLASSES
from ddn_apps.layers import kernels
from ddn_apps.models.backbone import Backbone, convolutional_part, pixel_statistics
from ddn_apps.models.set_matcher import bilinear
from ddn_apps.training.build import build_data, build_task
from tests.tiny import SMALL_MATCHER, TINY

# Of those that `torch.use_deterministic_algorithms` says it refuses on CUDA, by their overloads.
NEVER_DETERMINISTIC = (
    "median.dim", "nanmedian.dim", "kthvalue", "histc", "put", "grid_sampler_2d_backward",
    "_adaptive_avg_pool2d_backward", "adaptive_max_pool2d_backward", "nll_loss2d", "scatter_reduce",
)  # fmt: skip
LOADS = """
import multiprocessing, os, signal, sys, time
from ddn_apps.config import load_config
from ddn_apps.training.build import build_data

def load(data):
    loader = data.train_dataloader()
    first = next(iter(loader))
    (worker,) = multiprocessing.active_children()
    for name in ("TERM", "INT", "USR1"):  # from another process, and to all, as a scheduler does
        os.system(f"trap '' {name}; kill -{name} 0")
    time.sleep(0.2)
    assert next(iter(loader)).a.photos.equal(first.a.photos)
    assert multiprocessing.active_children() == [worker]
    os.kill(worker.pid, 0)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    worker.terminate()
    worker.join(60)
    assert worker.exitcode == 0

for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
    signal.signal(number, lambda *_: None)
data = build_data(load_config(sys.argv[1:]))
data.setup()
for method in multiprocessing.get_all_start_methods():
    multiprocessing.set_start_method(method, force=True)
    load(data)
"""


@pytest.fixture(scope="module")
def willow(tmp_path_factory):
    """Settings for generated photos in Willow's layout, more than forkserver can pass as files."""
    root, rng = tmp_path_factory.mktemp("willow"), np.random.default_rng(0)
    for name in CLASSES:
        (root / name).mkdir()
        for index in range(55):
            Image.fromarray(rng.integers(256, size=(8, 8, 3), dtype=np.uint8)).save(
                root / name / f"{index}.png"
            )
            savemat(root / name / f"{index}.mat", {"pts_coord": 8 * rng.random((2, 10))})
    model = ["model.backbone=small", "model.pretrained=false", "model.trainable_stages=1"]
    sizes = ["data.image_size=32", "data.batch_size=2", "data.train_size=4"]
    return ["experiment=willow", f"data.root={root}", *model, *sizes, *SMALL_MATCHER]


def built(settings):
    config = load_config(settings)
    data = build_data(config)
    data.setup()
    return data, build_task(config, data.facts)


class Operators(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.names.add(func.name().removeprefix("aten::"))
        return func(*args, **(kwargs or {}))


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.usefixtures("deterministic")
@pytest.mark.parametrize(
    "task, settings",
    [
        *[("clouds", f"pool={name}") for name in ("huber", "welsch", "truncated_quadratic")],
        ("clouds", "pool=welsch pool.channelwise=true pool.backward=unrolled"),
        ("images", "pool=pseudo_huber"),
        ("matching", "matcher=ot_dustbin matcher.gamma=300"),
        ("willow", "matcher=ot"),
    ],
)
def test_a_step_uses_no_operator_that_deterministic_cuda_refuses(willow, task, settings):
    data, task = built([*TINY.get(task, willow), *settings.split()])
    batch = next(iter(data.train_dataloader()))
    with kernels.using(None), Operators() as used:
        task.losses(batch, score=False).mean().backward()
    assert "addmm" in used.names
    assert [name for name in used.names if name.startswith(NEVER_DETERMINISTIC)] == []


def test_bilinear_is_grid_sample():
    maps, places = torch.randn(2, 3, 5, 7), 2.4 * torch.rand(2, 50, 2) - 1.2
    expected = functional.grid_sample(maps, places[:, None], "bilinear", "border", False)
    torch.testing.assert_close(bilinear(maps, places), expected[:, :, 0].mT)


def test_mixed_precision_leaves_the_optimiser_its_foreach_path():
    _, task = built(TINY["clouds"])
    task.trainer = SimpleNamespace(precision="bf16-mixed")
    assert task.configure_optimizers().defaults["fused"] is None


def test_a_backbone_normalises_as_its_weights_expect_or_as_it_was_trained():
    trunk, statistics = convolutional_part("small"), pixel_statistics("efficientnet_v2_l")
    assert statistics == {"mean": (0.5,) * 3, "std": (0.5,) * 3}
    images, backbone = torch.rand(1, 3, 32, 32), Backbone(trunk, 0, statistics)
    torch.testing.assert_close(backbone(images), trunk(2 * images - 1))
    for saved in (Backbone(trunk, 0, pixel_statistics("resnet18")), Backbone(trunk, 0, statistics)):
        backbone.load_state_dict(saved.state_dict())
        assert backbone(images).equal(saved(images))


def test_a_worker_is_sent_only_its_own_split():
    data, _ = built([*TINY["clouds"], "data.train_size=4000"])
    loaders = data.train_dataloader(), data.test_dataloader()
    train, test = (len(pickle.dumps((one.dataset, one.collate_fn))) for one in loaders)
    assert test < train / 4


@pytest.mark.skipif(sys.platform != "linux", reason="only there can a worker tell who signals it")
def test_workers_persist_outlast_signals_and_can_be_dismissed_by_any_start_method(willow):
    command = [sys.executable, "-c", LOADS, *willow, "data.num_workers=1"]
    subprocess.run(command, check=True, start_new_session=True, timeout=240)
