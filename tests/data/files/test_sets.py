import h5py
import numpy as np
import pytest

from ddn_apps.data.files.clouds import CLOUD_SUFFIXES, read_cloud, scan_of
from ddn_apps.data.files.scan import Reading
from ddn_apps.data.files.sets import holds_sets, read_sets
from ddn_apps.errors import UserError
from tests.scans import write_h5

CLOUDS = np.random.default_rng(0).random((4, 20, 3))
LABELS = np.array([0, 1, 1, 0])
NAMES = ["traffic cone", "box"]


def read(root, *features):
    return read_sets(root, lambda columns: scan_of(columns, Reading(features)))


def write(root, names=("train0.h5", "test0.h5"), **arrays):
    for name in names:
        write_h5(root / name, **(arrays or {"data": CLOUDS, "label": LABELS}))
    (root / "shape_names.txt").write_text("\r\n".join(NAMES) + "\r\n\r\n")
    return root


@pytest.mark.parametrize(
    "arrays",
    [
        {"data": CLOUDS, "label": LABELS[:, None].astype(np.uint8)},
        {"data": CLOUDS, "label": LABELS + 1},
        {"data": CLOUDS, "label": LABELS.astype(np.float32)},
        {"data": np.dstack([CLOUDS, -CLOUDS]), "label": LABELS},
        {"points": CLOUDS.transpose(0, 2, 1), "labels": LABELS},
        {"data": CLOUDS, "label": np.array(NAMES, "S")[LABELS]},
    ],
)
def test_same_as_the_plain_set(tmp_path, arrays):
    assert holds_sets(write(tmp_path, **arrays), CLOUD_SUFFIXES)
    found = read(tmp_path)
    assert sorted(found.classes) == sorted(NAMES) and found.splits.keys() == {"train", "test"}
    for items in found.splits.values():
        assert [found.classes[label] for _, label in items] == [NAMES[i] for i in LABELS]
        np.testing.assert_array_equal([found.scans[name].values for name, _ in items], CLOUDS)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"data": CLOUDS}, "none is named 'label'"),
        ({"x": CLOUDS, "label": LABELS}, "none is named 'data'"),
        ({"data": CLOUDS, "label": LABELS / 2}, r"h5\[1\]: has the label 0.5"),
        ({"data": CLOUDS, "label": LABELS - 1}, "has the label -1"),
        ({"data": CLOUDS, "label": LABELS * 2}, "names 2 classes.* from 0 to 2"),
        ({"data": CLOUDS, "label": np.eye(2)[LABELS]}, "give each cloud one"),
        ({"data": CLOUDS[..., :2], "label": LABELS}, "needs 3"),
        ({"data": h5py.ExternalLink("other.h5", "data"), "label": LABELS}, "none is named 'data'"),
    ],
)
def test_refused_with_the_cause(tmp_path, arrays, cause):
    assert holds_sets(write(tmp_path, **arrays), CLOUD_SUFFIXES)
    with pytest.raises(UserError, match=cause):
        read(tmp_path)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"shape": (10**7, 2048, 3)}, "the limit is"),
        ({"shape": (10**7, 3)}, "not all of it written"),
        ({"shape": (10**7, 3), "chunks": True}, "not all of it written"),
        ({"shape": (4, 3), "external": [("other.bin", 0, 48)]}, "in other files"),
    ],
)
def test_arrays_that_the_file_does_not_hold(tmp_path, options, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("data", dtype="f4", **options)
    with pytest.raises(UserError, match=cause):
        read_cloud(tmp_path / "a.h5")


def test_scanobjectnn_versions_are_not_mixed_in_silence(tmp_path, caplog):
    names = [f"{split}_objectdataset{v}.h5" for split in ("training", "test") for v in ("", "_rot")]
    folder = tmp_path / "main_split"
    write(folder, names, data=CLOUDS, label=LABELS, mask=np.ones((4, 20)))
    assert len(read(tmp_path).splits["train"]) == 8 and "Joining" in caplog.text
    (folder / "train_files.txt").write_text("data/training_objectdataset_rot.h5")
    (folder / "test_files.txt").write_text("data\\test_objectdataset_rot.h5")
    found = read(tmp_path, "mask")
    assert [scan.values.shape for scan in found.scans.values()] == [(20, 4)] * 8
    write(tmp_path / "split1")
    with pytest.raises(UserError, match="may hold the same objects"):
        read(tmp_path)


def test_files_of_one_cloud_are_in_class_folders(tmp_path):
    for name in ("a/train/0.h5", "b/train/0.h5"):
        write_h5(tmp_path / name, data=CLOUDS[0])
    assert not holds_sets(tmp_path, CLOUD_SUFFIXES)
