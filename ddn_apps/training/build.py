"""The one place that turns a config into a data module, a model and a task."""

import hashlib
import inspect
import pkgutil
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

from torch import nn

from ddn_apps.config import Config
from ddn_apps.config.schema import Layer, Matcher, Pool
from ddn_apps.config.values import suggest
from ddn_apps.data.clouds.local_shape import VALUES_PER_SCALE
from ddn_apps.data.clouds.modelnet40 import ModelNet40
from ddn_apps.data.clouds.module import CloudFolder
from ddn_apps.data.clouds.shapes import Shapes
from ddn_apps.data.files.features import canonical, width_of
from ddn_apps.data.images.module import ImageFolder
from ddn_apps.data.images.public import Cifar10, Imagenette
from ddn_apps.data.images.shapes import ImageShapes
from ddn_apps.data.module import DataModule, Facts
from ddn_apps.data.pairs.folder import PairFolder
from ddn_apps.data.pairs.generated import GeneratedPairs
from ddn_apps.data.pairs.willow import Willow
from ddn_apps.errors import UserError
from ddn_apps.layers import (
    OptimalTransport,
    PartialAssignment,
    RobustVectorPool,
    UnbalancedTransport,
)
from ddn_apps.models import weights
from ddn_apps.models.backbone import Backbone, backbone_names, convolutional_part, pixel_statistics
from ddn_apps.models.baselines import DualSoftmax, MatchableDualSoftmax, MaxPool, MeanPool
from ddn_apps.models.classifier import PooledClassifier
from ddn_apps.models.image_classifier import ImageClassifier
from ddn_apps.models.pointnet import PointNet
from ddn_apps.models.set_matcher import Appearance, SetMatcher
from ddn_apps.tasks.base import Optimiser, Task
from ddn_apps.tasks.classification import Classification
from ddn_apps.tasks.matching import Matching

T = TypeVar("T")

DATA: dict[str, type[DataModule]] = {
    "shapes": Shapes,
    "modelnet40": ModelNet40,
    "pointcloud_folder": CloudFolder,
    "image_shapes": ImageShapes,
    "imagenette": Imagenette,
    "cifar10": Cifar10,
    "image_folder": ImageFolder,
    "point_matching": GeneratedPairs,
    "willow": Willow,
    "matching_folder": PairFolder,
}


def build_data(config: Config, facts: Facts | None = None) -> DataModule:
    """With `facts`, the data module of a model that is already trained. Nothing is read yet."""
    return _from_section(
        DATA[config.data.name], config.data, train_seed=config.seed, facts=facts or Facts()
    )


def build_task(config: Config, facts: Facts, *, pretrained: bool = True) -> Task:
    """Without `pretrained`, no backbone weights are fetched: a checkpoint will bring them."""
    optimiser = _from_section(Optimiser, config.optim)
    if config.task == "matching":
        assert config.matcher is not None
        matcher = _set_matcher(config, facts, pretrained)
        return Matching(matcher, optimiser, config.matcher.threshold)
    model = _classifier(config, len(facts.classes), pretrained)
    return Classification(model, optimiser, facts.classes, config.optim.label_smoothing)


def check_model(config: Config, *, pretrained: bool) -> None:
    """Find what mistakes can be found before the data is downloaded and read."""
    model = config.model
    if model.backbone not in (names := backbone_names()):
        raise UserError(
            f"model.backbone={model.backbone}: unknown. {suggest(model.backbone, names)}"
        )
    if pretrained and model.weights and not Path(model.weights).is_file():
        raise UserError(f"model.weights={model.weights}: no such file.")
    if config.layer.target:
        _users_layer(config.layer_key, config.layer)


def cache_features(data: DataModule, task: Task) -> None:
    """A frozen backbone need see each photo only once. Call this when its weights are final."""
    if not isinstance(data, Willow):
        return
    appearance = task.model.appearance
    if not isinstance(appearance, Appearance):
        data.drop_photos()
    elif not any(parameter.requires_grad for parameter in appearance.parameters()):
        digest = hashlib.sha256()
        for tensor in appearance.state_dict().values():
            digest.update(tensor.numpy().tobytes())
        data.replace_photos(appearance, digest.digest())


def build_pool(pool: Pool) -> nn.Module:
    if pool.target:
        return _users_layer("pool", pool)
    if pool.name in ("max", "mean"):
        return MaxPool() if pool.name == "max" else MeanPool()
    return RobustVectorPool(
        pool.name,
        pool.alpha,
        scale=pool.scale,
        learn_alpha=pool.learn_alpha,
        channelwise=pool.channelwise,
        backward=pool.backward,
        tol=pool.tol,
        max_iter=pool.max_iter,
    )


def build_matcher(matcher: Matcher, width: int) -> nn.Module:
    if matcher.target:
        return _users_layer("matcher", matcher)
    if matcher.name == "dual_softmax":
        return DualSoftmax(matcher.gamma, learn_gamma=matcher.learn_gamma)
    if matcher.name == "dual_softmax_matchability":
        return MatchableDualSoftmax(width, matcher.gamma, learn_gamma=matcher.learn_gamma)
    options = _picked(matcher, "gamma", "learn_gamma", "backward", "tol", "max_iter")
    if matcher.name == "ot":
        return OptimalTransport(log=True, **options)
    if matcher.name == "ot_unbalanced":
        # Masks serve as masses, so each real point has 1, and so has a sure match.
        return UnbalancedTransport(matcher.rho, log=True, **options)
    return PartialAssignment(log=True, **options, **_picked(matcher, "dustbin", "learn_dustbin"))


def _classifier(config: Config, num_classes: int, pretrained: bool) -> PooledClassifier:
    assert config.pool is not None
    pool, model = build_pool(config.pool), config.model
    if config.task == "images":
        backbone = _backbone(config, pretrained)
        return ImageClassifier(backbone, pool, num_classes, dropout=model.dropout)
    data = config.data
    carried = sum(map(width_of, canonical(data.features))) + data.keep_size
    names = ("widths", "frequencies", "frequency_scale", "head_widths", "batch_norm", "dropout")
    return PointNet(
        pool,
        num_classes,
        shape_values=VALUES_PER_SCALE * len(data.shape_scales) + carried,
        **_picked(model, *names, "encoding"),
    )


def _set_matcher(config: Config, facts: Facts, pretrained: bool) -> SetMatcher:
    assert config.matcher is not None
    inputs = config.model.inputs
    features, appearance = len(facts.feature_mean), None
    if inputs == "geometry":
        features = 0
    elif config.data.name == "willow":
        appearance = Appearance(_backbone(config, pretrained))
        features = appearance.channels
    elif inputs == "appearance" and not features:
        raise UserError("model.inputs=appearance: these points have no features. Use geometry.")
    return SetMatcher(
        build_matcher(config.matcher, config.model.width),
        dimensions=0 if inputs == "appearance" else facts.dimensions,
        features=features,
        appearance=appearance,
        **_picked(config.model, "width", "heads", "depth", "dropout"),
    )


def _backbone(config: Config, pretrained: bool) -> Backbone:
    model = config.model
    trunk = convolutional_part(model.backbone)
    if pretrained and model.weights:
        weights.load_file(trunk, Path(model.weights))
    elif pretrained and model.pretrained:
        weights.load_pretrained(trunk, model.backbone)
    return Backbone(trunk, model.trainable_stages, pixel_statistics(model.backbone))


def _users_layer(key: str, layer: Layer) -> nn.Module:
    # `python train.py` finds a module in the current folder, so `ddn-apps` should too.
    if str(Path.cwd()) not in sys.path:
        sys.path.append(str(Path.cwd()))
    try:
        found = pkgutil.resolve_name(str(layer.target))
        if not (isinstance(found, type) and issubclass(found, nn.Module)):
            raise TypeError("it is not a subclass of torch.nn.Module")
        return found(**layer.args)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise UserError(f"{key}.target={layer.target}: {error}") from None


def _picked(section: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(section, name) for name in names}


def _from_section(kind: type[T], section: Any, **extra: Any) -> T:
    """Build an object from those settings of a section that it has parameters for."""
    names = inspect.signature(kind).parameters
    return kind(**{key: value for key, value in asdict(section).items() if key in names}, **extra)
