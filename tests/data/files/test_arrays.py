import numpy as np
import pytest

from ddn_apps.data.files.clouds import read_cloud
from ddn_apps.errors import UserError

POINTS = np.random.default_rng(0).integers(-99, 99, (20, 3)).astype(float)


@pytest.mark.parametrize(
    "array",
    [
        POINTS.astype(">f4"),
        POINTS.astype(np.int16),
        POINTS.T,
        POINTS[None],
        np.hstack([POINTS, POINTS * np.nan]),
        np.rec.fromarrays([["a"] * 20, *POINTS.T[::-1]], names="label,z,y,x"),
    ],
)
def test_layouts(tmp_path, array):
    np.save(tmp_path / "a.npy", array)
    points = read_cloud(tmp_path / "a.npy")
    assert points.dtype == np.float64
    np.testing.assert_array_equal(points, POINTS)


def test_npz_choice(tmp_path):
    path = tmp_path / "a.npz"
    for arrays in ({"normals": -POINTS, "points": POINTS}, {"label": [3], "scan": POINTS}):
        np.savez_compressed(path, **arrays)
        np.testing.assert_array_equal(read_cloud(path), POINTS)
    np.savez(path, POINTS, POINTS)
    with pytest.raises(UserError, match=r"arr_1.*name the one to use 'points'"):
        read_cloud(path)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.array([{"points": 1}]), "pickled"),
        (np.zeros((0, 3)), "empty"),
        (np.zeros((2, 2, 5, 3)), "shape"),
        (np.zeros((5, 3), complex), "real numbers"),
        (np.zeros((3, 6)), "a row or a column"),
        (np.zeros((6, 100)), "a row or a column"),
        (np.array([[0, 0, 0], [0, np.inf, 0]]), "row 1"),
    ],
)
def test_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(UserError, match=cause):
        read_cloud(tmp_path / "a.npy")


def test_limit_is_checked_on_the_header(tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11, 3)}
        np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(UserError, match="the limit is"):
        read_cloud(tmp_path / "a.npy")
