"""The preparation of a cloud, and its corruptions."""

import tracemalloc

import numpy as np
import pytest
import torch
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from ddn_apps.data.clouds import local_shape as shape
from ddn_apps.data.clouds.corruptions import CORRUPTIONS, DGCNN_ACCURACY, mean_corruption_error
from ddn_apps.data.clouds.module import CloudData
from ddn_apps.data.clouds.outliers import with_outliers, without_outliers
from ddn_apps.data.clouds.preparation import WeightedCloud
from ddn_apps.data.clouds.weights import RMS_RADIUS, framed, surface_weights
from ddn_apps.data.geometry import in_ball, on_sphere
from ddn_apps.data.module import Outliers


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def egg(rng):
    return on_sphere(1024, rng) * [1, 0.5, 0.4]


@pytest.mark.parametrize(
    "kind, fraction", [("uniform", 0.1), ("cluster", 0.3), ("distant", 0.3), ("distant", 0.5)]
)
def test_outliers_get_little_weight_and_hardly_move_the_frame(egg, rng, kind, fraction):
    cloud = with_outliers(egg, Outliers(fraction, kind), rng)
    real, weights = (cloud == egg).all(axis=1), surface_weights(cloud)
    assert weights[~real].sum() < 0.06 * weights.sum()
    moved = framed(cloud, weights)[0][real] - framed(egg, surface_weights(egg))[0][real]
    assert np.linalg.norm(moved, axis=1).mean() < 0.1


def test_a_far_clump_weighs_nothing(egg):
    weights = surface_weights(np.vstack([egg[:900], egg[900:] * 0.3 + 50]))
    assert weights[:900].mean() > 0.5 and not weights[900:].any()


def test_place_units_and_turn_do_not_change_the_weights(egg, rng):
    scanned = Rotation.random(random_state=0).apply(egg) * 30 + 5_648_349
    np.testing.assert_allclose(surface_weights(scanned), surface_weights(egg), atol=1e-5)


def test_no_axis_is_special(egg):
    rows = np.arange(50)
    z_up, y_up = (WeightedCloud.of(c).described(rows, [0.2]) for c in (egg, np.roll(egg, 1, 1)))
    # Position, offset, variances and covariances each come in threes.
    rolled = [part.roll(1, 1) for part in z_up.split([3, 1, 3, 3, 3], dim=1)]
    torch.testing.assert_close(y_up, torch.cat(rolled, dim=1), rtol=0, atol=1e-3)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("remove_outliers", [False, True])
@pytest.mark.parametrize(
    "points",
    [
        np.ones((1, 3)),
        np.ones((40, 3)),
        np.eye(3)[:2],
        np.eye(3).repeat(30, axis=0),
        np.arange(50.0)[:, None] * [1, 0, 0],
        np.mgrid[:9, :9, :1].reshape(3, -1).T * 1e-30,
        np.mgrid[:5, :5, :5].reshape(3, -1).T * 1e29,
        np.vstack([np.zeros((200, 3)), np.eye(3)]),
    ],
    ids=["one", "copies", "two", "heaps", "line", "tiny plane", "huge lattice", "mostly zeros"],
)
def test_degenerate_clouds_give_finite_samples(tmp_path, points, remove_outliers):
    np.savetxt(tmp_path / "cloud.xyz", points)
    data = CloudData(num_points=8, shape_scales=[0.1], remove_outliers=remove_outliers)
    sample = data.from_file(tmp_path / "cloud.xyz")
    assert sample.shape == (8, 13) and sample.isfinite().all() and (sample[:, 3] > 0).all()


def test_the_frame_has_the_weighted_centre_and_radius(egg, rng):
    weights = rng.random(len(egg))
    points, size = framed(egg * 7 + 3, weights)
    assert size == pytest.approx(7 * framed(egg, weights)[1])
    np.testing.assert_allclose(np.average(points, 0, weights), 0, atol=1e-12)
    assert np.average(np.square(points).sum(1), 0, weights) == pytest.approx(RMS_RADIUS**2)


def test_local_shape_is_the_windows_weighted_mean_and_covariance(egg, rng):
    weights, scales = rng.random(len(egg)), [0.1, 0.3]
    places = egg[: shape.CHUNK + 2]
    found = shape.local_shape(*map(torch.from_numpy, (places, egg, weights)), scales)
    for place, values in zip(places[::43], found[::43], strict=True):
        for scale, part in zip(scales, values.view(2, -1), strict=True):
            window = weights * np.exp(-np.square(egg - place).sum(1) / (2 * scale**2))
            offset = (np.average(egg, 0, window) - place) * shape.OFFSET_GAIN / scale
            covariance = np.cov(egg.T, aweights=window, bias=True)
            size = covariance.trace() + shape.SPREAD_FLOOR * scale**2
            form = (covariance - np.eye(3) * covariance.trace() / 3) * shape.COVARIANCE_GAIN / size
            expected = [*offset, *form[[0, 1, 2, 0, 1, 2], [0, 1, 2, 2, 0, 1]]]
            np.testing.assert_allclose(part, expected, atol=1e-8)


def test_the_largest_cloud_is_weighed_in_linear_memory(rng):
    cloud = with_outliers(on_sphere(65_536, rng), Outliers(0.1, "distant"), rng)
    tracemalloc.start()
    weighted = WeightedCloud.of(cloud)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 1000 * len(cloud)
    assert np.median(np.linalg.norm(weighted.points, axis=1)) == pytest.approx(RMS_RADIUS, rel=0.05)


def test_statistical_outlier_removal_drops_the_scattered_points(egg, rng):
    kept = without_outliers(np.vstack([egg, 5 + 3 * in_ball(30, rng)]))
    np.testing.assert_array_equal(kept, egg)


@pytest.mark.parametrize(
    "name, counts",
    [
        ("drop_global", (768, 256)),
        ("drop_local", (924, 524)),
        ("add_global", (1034, 1074)),
        ("add_local", (1124, 1524)),
    ],
)
def test_corruptions_drop_and_add_the_published_counts_within_the_ball(egg, rng, name, counts):
    for level, count in zip((1, 5), counts, strict=True):
        cloud = CORRUPTIONS[name](egg, level, rng)
        assert len(cloud) == count and np.linalg.norm(cloud, axis=1).max() <= 1


def test_corruptions_move_points_by_the_published_amounts(egg, rng):
    assert (CORRUPTIONS["jitter"](egg, 3, rng) - egg).std() == pytest.approx(0.03, rel=0.05)
    np.testing.assert_allclose(pdist(CORRUPTIONS["rotate"](egg, 5, rng)), pdist(egg))
    turns = Rotation.from_matrix([CORRUPTIONS["rotate"](np.eye(3), 2, rng).T for _ in range(100)])
    assert 11.5 < np.abs(turns.as_euler("xyz", degrees=True)).max() <= 12
    scaled = [CORRUPTIONS["scale"](egg, 5, rng) for _ in range(200)]
    factors = np.array([cloud.std(0) / egg.std(0) for cloud in scaled])
    assert 3.3 < (factors.max(1) / factors.min(1)).max() <= 4
    assert np.linalg.norm(scaled[0], axis=1).max() == pytest.approx(1)


def test_mce_gives_the_published_figures_of_dgcnn_and_pointnet():
    pointnet = dict(
        zip(CORRUPTIONS, [0.881, 0.797, 0.591, 0.876, 0.778, 0.121, 0.562], strict=True)
    )
    assert mean_corruption_error(DGCNN_ACCURACY) == 1
    assert mean_corruption_error(pointnet) == pytest.approx(1.422, abs=0.002)
