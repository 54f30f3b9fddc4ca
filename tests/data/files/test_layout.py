from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ddn_apps.data.files.layout import find_classes, list_files, read_all
from ddn_apps.data.files.splits import stratified_split
from ddn_apps.data.files.text import read_text
from ddn_apps.errors import UserError


def fill(root, folders, count=10):
    for folder in folders.split():
        (root / folder).mkdir(parents=True, exist_ok=True)
        for i in range(count):
            (root / folder / f"{i}.txt").touch()


def find(root, suffix=".txt", seed=0):
    return find_classes(root, [suffix], val_fraction=0.25, test_fraction=0.2, seed=seed)


def test_list_files(tmp_path):
    fill(tmp_path, "a .git __MACOSX/a", count=1)
    for name in ("B.TXT", "._B.txt", "README.txt", "Thumbs.db", "c.png"):
        (tmp_path / name).touch()
    (tmp_path / "a/loop").symlink_to(tmp_path)
    (tmp_path / "link").symlink_to(tmp_path / "a")
    found = [str(path.relative_to(tmp_path)) for path in list_files(tmp_path, [".txt"])]
    assert found == ["B.TXT", "a/0.txt", "link/0.txt"]


@pytest.mark.parametrize("wrapper", ["", "set/set"])
@pytest.mark.parametrize(
    ("folders", "sizes"),
    [
        ("a b", (6, 2, 2)),
        ("a/day1 b/day2", (6, 2, 2)),
        ("train/a train/b", (6, 2, 2)),
        ("a/train a/test b/Train b/TEST", (8, 2, 10)),
        ("train/a train/b valid/a valid/b", (8, 2, 10)),
        ("Train/a Train/b validation/a validation/b test/a test/b", (10, 10, 10)),
    ],
)
def test_layouts(tmp_path, wrapper, folders, sizes):
    fill(tmp_path / wrapper, folders)
    found = find(tmp_path)
    splits = found.train, found.val, found.test
    assert found.classes == ["a", "b"]
    for split, size in zip(splits, sizes, strict=True):
        assert Counter(label for _, label in split) == {0: size, 1: size}
        assert all(found.classes[label] in path.parts for path, label in split)
    assert len({path for split in splits for path, _ in split}) == 2 * sum(sizes)
    assert found == find(tmp_path)


def test_val_serves_as_test_and_the_seed_moves_only_what_is_split_off(tmp_path):
    fill(tmp_path, "train/a train/b val/a val/b")
    one, other = find(tmp_path), find(tmp_path, seed=1)
    assert {path.parts[-3] for path, _ in one.test} == {"val"}
    assert one.test == other.test and one.val != other.val


def test_a_class_may_be_called_train(tmp_path):
    fill(tmp_path, "bus train")
    assert find(tmp_path).classes == ["bus", "train"]


def test_what_is_passed_over_is_named(tmp_path, caplog):
    fill(tmp_path, ". set/a set/b")
    (tmp_path / "set/c").mkdir()
    assert find(tmp_path).classes == ["a", "b"]
    assert "10 file(s) in no class" in caplog.text and "set/c, which holds no" in caplog.text


@pytest.mark.parametrize(
    ("folders", "count", "cause"),
    [
        ("", 0, "cannot be read as a folder"),
        ("a b", 0, "no file ending in .txt"),
        (".", 5, "no class folders"),
        ("train test", 5, "no class folders"),
        ("a", 5, "only the class 'a'"),
        ("a/train a/test", 5, "only the class 'a'"),
        ("train/a train/b c", 5, "mixes layouts"),
        ("a/train a/test b", 5, "mixes layouts"),
        ("train/a train/b test/c", 5, "'c' has no training files"),
        ("a b", 2, "has only 2 .* needs 3"),
    ],
)
def test_refused(tmp_path, folders, count, cause):
    fill(tmp_path / "root", folders, count)
    with pytest.raises(UserError, match=cause):
        find(tmp_path / "root")


@given(st.lists(st.integers(0, 4)), st.floats(0, 1), st.integers(0, 99))
def test_stratified_split(labels, fraction, seed):
    kept, held = stratified_split(labels, fraction, seed)
    assert sorted([*kept, *held]) == list(range(len(labels)))
    for label, count in Counter(labels).items():
        held_out = (np.array(labels)[held] == label).sum()
        assert held_out < count and abs(held_out - fraction * count) <= 1


def test_read_all_names_the_bad_files_together(tmp_path):
    (tmp_path / "good").write_text("text")
    assert read_all([tmp_path / "good"], read_text, "[/Reading]") == ["text"]
    with pytest.raises(UserError, match=r"(?s)bad0:.*bad9:[^\n]*\n12 of 13 files"):
        read_all([tmp_path / "good", *(tmp_path / f"bad{i}" for i in range(12))], read_text, "")


def test_real_folders(real_data):
    meshes, photos = (
        find(real_data / "modelnet10-meshes", ".off"),
        find(real_data / "imagenette", ".jpeg"),
    )
    assert (len(meshes.classes), len(meshes.test)) == (10, 100)
    assert (len(photos.classes), len(photos.test)) == (10, 500)


def test_other_formats_are_counted_by_extension(tmp_path, caplog):
    fill(tmp_path, "a b")
    for name in ("a/0.vtk", "b/0.VTK", "b/0.rcp", "b/notes", "b/.hidden.vtk"):
        (tmp_path / name).touch()
    assert len(find(tmp_path).train) == 12
    assert "format is not read: 2 .vtk, 1 .rcp, 1 with none" in caplog.text


def listed(root, entry="{0}_{1}", **lists):
    for name in "ab":
        (root / name).mkdir(parents=True)
        for i in range(10):
            (root / name / f"{name}_{i}.txt").touch()
    for stem, numbers in lists.items():
        rows = (entry.format(name, i) for name in "ab" for i in numbers)
        (root / f"{stem}.txt").write_text("\n".join(rows))


def numbers(split):
    return sorted({int(path.stem[2:]) for path, _ in split})


@pytest.mark.parametrize(
    "entry",
    ["{0}_{1}", "{0}/{0}_{1}.txt", ".\\{0}\\{0}_{1}", "/old/{0}/{0}_{1}.txt 3", "{0}_{1},{0}"],
)
def test_split_lists_are_followed(tmp_path, caplog, entry):
    listed(tmp_path / "wrapper", entry, set_train=range(5), set_test=range(5, 9))
    found = find(tmp_path)
    assert numbers(found.test) == [5, 6, 7, 8] and len(found.test) == 8
    assert numbers(found.train + found.val) == [0, 1, 2, 3, 4]
    assert [message[:39] for message in caplog.messages] == [
        "Passed over 2 file(s) in no split list,"
    ]


def test_a_choice_of_split_lists(tmp_path, caplog):
    listed(tmp_path, few_train=range(4), few_test=[4], all_train=range(7), all_test=[7, 8, 9])
    assert numbers(find(tmp_path).test) == [7, 8, 9] and "chooses among all, few" in caplog.text
    options = {"val_fraction": 0.2, "test_fraction": 0.2, "seed": 0}
    assert numbers(find_classes(tmp_path, [".txt"], **options, split_lists="few").test) == [4]
    assert len(find_classes(tmp_path, [".txt"], **options, split_lists=None).test) == 4


def test_a_test_list_alone_leaves_the_rest_for_training(tmp_path):
    listed(tmp_path, testing_list=[3])
    found = find(tmp_path)
    assert numbers(found.test) == [3] and len(found.train + found.val) == 18


@pytest.mark.parametrize(
    ("test", "cause"), [([4, 5], "line .: 'a_4' is listed for"), ([9, 10], "line 2: lists 'a_10'")]
)
def test_split_lists_refused(tmp_path, test, cause):
    listed(tmp_path, train=range(5), test=test)
    with pytest.raises(UserError, match=cause):
        find(tmp_path)
