"""Scans as sensors write them: from `inspect`, through training, to predictions on new files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.spatial.transform import Rotation

from ddn_apps.config import load_config
from ddn_apps.data.clouds.module import CloudFolder
from ddn_apps.data.geometry import on_sphere, rotation
from ddn_apps.data.images.module import ImageFolder
from ddn_apps.data.module import Outliers
from ddn_apps.data.pairs.folder import PairFolder
from ddn_apps.errors import UserError
from ddn_apps.predict import Predictor
from ddn_apps.training.build import build_data
from tests.scans import write_h5, write_las, write_pcd
from tests.tiny import ON_CPU, SMALL_POINTNET, checkpoint, cli, summary

RELEASED = Path(__file__).with_name("released")
BRIGHTNESS = {"dull": 0.3, "shiny": 0.6}
ROD = np.array([1, 0.2, 0.4])

pytestmark = pytest.mark.usefixtures("no_pictures")


def fill(root, classes, write, count=12, seed=0):
    rng = np.random.default_rng(seed)
    for name in classes:
        (root / name).mkdir(parents=True)
        for index in range(count):
            write(root / name / str(index), name, rng)
    return root


def write_scan(path, name, rng):
    """At any heading: PCD with holes and intensity up to 1, or LAZ on a map with 16 bits."""
    points = on_sphere(80, rng) * ROD @ rotation(180, "z", rng)
    intensity = rng.normal(BRIGHTNESS[name], 0.05, 80)
    if int(path.name) % 2:
        write_las(path.with_suffix(".laz"), points + 5e6, intensity * 65535)
    else:
        points[:, 2] += 3
        points[:5], points[5:20] = np.nan, 0
        write_pcd(path.with_suffix(".pcd"), points, intensity)


def train(root, *settings):
    folders = ["experiment=pointcloud_folder", f"data.root={root}", f"run_dir={root}-run"]
    quick = ["data.batch_size=8", "optim.lr=0.02", "trainer.max_epochs=12", "data.test_points=64"]
    quick += ["model.widths=[32]", "model.frequencies=0", "data.num_points=32"]
    assert cli("train", *folders, *SMALL_POINTNET, *ON_CPU, *quick, *settings) == 0
    return Path(f"{root}-run")


def answers(capsys, *arguments):
    capsys.readouterr()
    assert cli("predict", *arguments, "--json") == 0
    return [json.loads(line) for line in capsys.readouterr().out.splitlines()]


def accuracy(capsys, run, folder):
    return np.mean(
        [Path(a["path"]).parent.name == a["label"] for a in answers(capsys, run, folder)]
    )


def ready(kind, root, **settings):
    data = kind(root=root, **settings)
    data.setup()
    return data


def test_mixed_scans_that_differ_only_in_intensity(tmp_path, capsys, caplog):
    root = fill(tmp_path / "scans", BRIGHTNESS, write_scan)
    run = train(root, "data.features=intensity", "data.max_rotation=180")
    assert "Left out 240 points that mark" in caplog.text
    assert checkpoint(run)["intensity_scales"] == {".las": 65535, ".pcd": 1}
    shutil.rmtree(root)
    new = fill(tmp_path / "new", BRIGHTNESS, write_scan, seed=1)
    (new / "dull/0.vtk").touch()
    assert accuracy(capsys, run, new) == 1 and "format is not read: 1 .vtk" in caplog.text

    sweep = np.column_stack([on_sphere(80, np.random.default_rng(0)) * ROD, np.full(80, 0.6)])
    sweep.astype("<f4").tofile(tmp_path / "a.bin")
    (found,) = answers(capsys, run, tmp_path / "a.bin", "--columns", "x,y,z,intensity")
    assert found["label"] == "shiny"
    np.savetxt(tmp_path / "a.xyz", sweep[:, :3])
    with pytest.raises(UserError, match=r"a\.xyz: has no intensity"):
        Predictor(run).classify(tmp_path / "a.xyz")


def test_classes_that_differ_only_in_size(tmp_path, capsys):
    def write(path, name, rng):
        np.save(path, on_sphere(60, rng) * float(name) * rng.uniform(0.9, 1.1))

    run = train(
        fill(tmp_path / "a", ["10", "20"], write), "data.keep_size=true", "data.test_outliers=0.1"
    )
    assert accuracy(capsys, run, fill(tmp_path / "new", ["10", "20"], write, seed=1)) == 1
    assert summary(run)["test/accuracy_outliers_10"] == 1


def test_an_hdf5_set_trains_and_each_of_its_clouds_is_answered(tmp_path, capsys):
    rng, labels = np.random.default_rng(0), np.arange(24) % 2
    for split in ("train", "test"):
        clouds = on_sphere(24 * 50, rng).reshape(24, 50, 3)
        colours = (np.eye(3)[labels, None] * 99 + rng.integers(99, size=(24, 50, 3))).astype("u1")
        write_h5(tmp_path / f"set/{split}0.h5", data=clouds, colors=colours, labels=labels + 1.0)
    (tmp_path / "set/shape_names.txt").write_text("traffic cone\nbox\n")
    run = train(tmp_path / "set", "data.features=color")
    found = answers(capsys, run, tmp_path / "set/test0.h5")
    assert [answer["label"] for answer in found] == ["traffic cone", "box"] * 12
    assert found[3]["path"].endswith("test0.h5[3]") and summary(run)["test/samples"] == 24


@pytest.mark.parametrize("up", ["y", "any"])
def test_normals_follow_a_cloud_as_it_is_stretched_and_turned(tmp_path, up):
    def write(path, name, rng):
        path.with_suffix(".obj").write_text("v 0 0 0\nv 2 0 1\nv 0 1 2\nf 1 2 3\n")

    settings = {"features": ["normals"], "max_rotation": 180, "up": up, "stretch": 0.5}
    data = ready(CloudFolder, fill(tmp_path, "ab", write, 4), **settings)
    for sample in data.examples(4, Outliers(), "train")[0]:
        points, normals = sample[:, :3], torch.nn.functional.normalize(sample[:, 4:], dim=1)
        assert ((points - points[0]) * normals).sum(1).abs().max() < 1e-4
    upright = data.from_file(tmp_path / "a/0.obj")
    turned = data.examples(1, Outliers())[0][0]
    assert not torch.allclose(upright[:, 0], turned[:, 0], atol=0.01)
    assert torch.allclose(upright[:, 1], turned[:, 1], atol=1e-5) == (up == "y")


def test_turns_stay_within_their_limit_and_favour_no_pose():
    rng = np.random.default_rng(0)
    for up in ("x", "any"):
        turns = Rotation.from_matrix([rotation(30, up, rng) for _ in range(200)])
        assert 29 < np.degrees(turns.magnitude().max()) <= 30
    assert np.abs(np.mean([rotation(180, "any", rng) for _ in range(1000)], axis=0)).max() < 0.07


def test_filler_changes_no_answer_but_a_released_runs(trained, tmp_path, caplog):
    ball = 0.1 * on_sphere(800, np.random.default_rng(0)) + [0, 0, 1]
    np.save(tmp_path / "clean.npy", ball)
    np.save(tmp_path / "filled.npy", np.vstack([np.zeros((200, 3)), ball]))
    for run, same in ((trained("clouds"), True), (RELEASED / "format-1-clouds", False)):
        clean, filled = (
            Predictor(run).classify(tmp_path / f"{n}.npy") for n in ("clean", "filled")
        )
        assert (clean == filled) == same
    assert "Left out 200 points" in caplog.text and "drop_filler=false keeps 200" in caplog.text


def test_a_released_run_keeps_the_files_and_the_split_that_it_had(tmp_path):
    def write(path, name, rng):
        np.save(path.with_name(name + path.name), rng.random((9, 3)))
        write_pcd(path.with_suffix(".pcd"), rng.random((9, 3)), np.ones(9))

    root = fill(tmp_path, "ab", write, 5)
    (root / "test.txt").write_text("a0\na1\nb0\nb1")
    settings = ["data.name=pointcloud_folder", f"data.root={root}"]
    released = [str(RELEASED / "format-1-clouds/config.yaml")]
    for start, sizes in ((released, [6, 2, 2]), (["experiment=pointcloud_folder"], [14, 2, 4])):
        data = build_data(load_config(start + settings))
        assert list(map(len, data.load().values())) == sizes


def test_features_in_other_units_or_with_gaps_are_told_of(tmp_path, caplog):
    def write(path, name, rng):
        write_pcd(path.with_suffix(".pcd"), on_sphere(30, rng), [np.nan, *rng.random(29)])

    data = ready(CloudFolder, fill(tmp_path, "ab", write, 4), features=["intensity"])
    assert "missing feature at 8 points" in caplog.text
    assert data.from_file(tmp_path / "a/0.pcd").isfinite().all() and "Check its" not in caplog.text
    write_las(tmp_path / "new.las", np.eye(3), np.full(3, 30000))
    data.from_file(tmp_path / "new.las")
    assert "new.las: its intensity is about 3e+04" in caplog.text


def test_rows_with_no_return_keep_their_numbers_in_matches(trained, tmp_path):
    points = np.random.default_rng(0).random((6, 2))
    holed = np.insert(points, [0, 3], np.nan, axis=0)
    rows = [1, 2, 3, 5, 6, 7]

    def write(path, name, rng):
        path.mkdir()
        for stem, table in {
            "a": holed,
            "b": points,
            "matches": [*zip(rows, range(6), strict=True)],
        }.items():
            np.save(path / stem, table)

    a, b, matches = ready(PairFolder, fill(tmp_path, ["pairs"], write, 4)).items["train"][0]
    np.testing.assert_array_equal(a.points[matches[:, 0]], b.points[matches[:, 1]])
    predictor, pair = Predictor(trained("matching")), tmp_path / "pairs/0"
    whole = predictor.match(pair / "b.npy", pair / "b.npy")
    assert whole
    assert predictor.match(pair / "a.npy", pair / "a.npy") == [
        (rows[i], rows[j], p) for i, j, p in whole
    ]
    np.save(pair / "matches", [[4, 0]])
    with pytest.raises(UserError, match=r"matches row 4 of a\.npy"):
        ready(PairFolder, tmp_path)


@pytest.mark.parametrize(("black", "white"), [(51200, 52200), (0, 4095)])
def test_deep_images_keep_their_contrast(tmp_path, caplog, black, white):
    def write(path, name, rng):
        top = white if name == "warm" else (black + white) // 2
        levels = np.linspace(black, top, 1024).astype(np.uint16).reshape(32, 32)
        Image.fromarray(levels).save(path.with_suffix(".png"))

    data = ready(ImageFolder, fill(tmp_path, ["cool", "warm"], write, 4), image_size=32)
    later = ImageFolder(facts=data.facts, image_size=32)
    cool, warm = (later.from_file(tmp_path / name / "0.png") for name in ("cool", "warm"))
    assert len(warm.unique()) == 256 and cool.max() == pytest.approx(0.5, abs=0.01)
    assert not caplog.text
    ready(ImageFolder, tmp_path, levels=None)
    assert "data.levels=BLACK,WHITE" in caplog.text


def inspect(capsys, root, *settings):
    status = cli("inspect", f"data.root={root}", *settings, "--out", root.parent / "look")
    out, error = capsys.readouterr()
    return status, " ".join(out.split()), error


def test_inspect_tells_what_is_there_and_names_every_bad_file(tmp_path, capsys):
    root = fill(tmp_path / "scans", BRIGHTNESS, write_scan, 10)
    (root / "dull/0.vtk").touch()
    settings = ["experiment=pointcloud_folder", "data.features=intensity"]
    status, out, _ = inspect(capsys, root, *settings)
    assert status == 0 and (tmp_path / "look/samples.png").is_file()
    for told in ("dull 7 1 2", "all 14 2 4", "from 60 to 80", "found: intensity, colour (in 10)"):
        assert told in out
    assert "1 .vtk" in out and "200 points that mark" in out

    bad = [root / "shiny" / f"cut{index}.las" for index in range(12)]
    for path in bad:
        path.write_bytes(b"LASF")
    status, out, error = inspect(capsys, root, *settings)
    assert status == 2 and all(f"{path}: is cut off" in error for path in bad)
    assert "Points in each of 20" in out


@pytest.mark.parametrize(
    ("experiment", "told"), [("image_shapes", "all 8 1 4"), ("point_matching", "pairs 8 1 4")]
)
def test_inspect_other_tasks(tmp_path, capsys, experiment, told):
    sizes = ["data.train_size=8", "data.test_size=4"]
    status, out, _ = inspect(capsys, tmp_path / "none", f"experiment={experiment}", *sizes)
    assert status == 0 and told in out


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("data.features=colour", "positions alone"),
        ("data.keep_size=true", "all of one size"),
        ("data.columns=4", "as in x,y,z,intensity"),
        ("experiment=image_shapes data.levels=9,3", "black and white"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, cause):
    with pytest.raises(UserError, match=cause):
        load_config(settings.split())


def test_a_tab_among_spaces_in_a_config_is_named(tmp_path):
    (tmp_path / "a.yaml").write_text("data:\n\tbatch_size: 4\n  seed: 1\n")
    with pytest.raises(UserError, match="line 2: is indented with a tab"):
        load_config([str(tmp_path / "a.yaml")])
