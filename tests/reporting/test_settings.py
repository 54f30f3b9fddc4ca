import pytest

from ddn_apps.config import load_config, to_dict
from ddn_apps.reporting.settings import as_typed, names, settings_of, shared_words


def variants(*commands):
    return [settings_of(to_dict(load_config(command.split()))) for command in commands]


@pytest.mark.parametrize(
    "commands",
    [
        ["pool=max", "pool=mean", "pool=huber", "pool=welsch"],
        ["pool=max", "pool=huber pool.alpha=0.125", "pool=huber pool.alpha=7.5"],
        ["pool=huber pool.alpha=7.5", "pool=welsch"],
        ["pool=max optim.lr=0.125", "pool=mean"],
        ["data.test_outliers=[0.15]", "data.test_outliers=[0.15,0.25]"],
        ["pool.max_iter=null", "pool.max_iter=5"],
        ["pool=mean", "pool.target=mine.Pool"],
    ],
)
def test_a_name_is_what_was_typed(commands):
    assert names(variants(*commands)) == commands


def test_what_all_share_is_left_out_of_the_names():
    common = "experiment=point_matching matcher=ot trainer.max_epochs=77"
    runs = variants(f"{common} matcher.backward=approx", f"{common} matcher.backward=unrolled")
    assert names(runs) == ["matcher.backward=approx", "matcher.backward=unrolled"]
    assert shared_words(runs) == common.split()


def test_a_default_is_named_beside_its_alternative():
    runs = variants("pool=huber", "pool=huber pool.backward=cg")
    assert names(runs) == ["pool.backward=auto", "pool.backward=cg"]


def test_a_folder_experiment_knows_its_defaults_too():
    common = "experiment=pointcloud_folder data.root=/scans"
    runs = variants(f"{common} pool=max", f"{common} pool=huber")
    assert names(runs) == ["pool=max", "pool=huber"]
    assert shared_words(runs) == common.split()


def test_a_lone_run_is_named_by_its_layer():
    assert names(variants("pool=huber trainer.max_epochs=77")) == ["pool=huber"]


def test_bookkeeping_is_no_difference():
    first, second = variants("run_dir=a wandb.group=x", "run_dir=b wandb.mode=offline")
    assert first == second


def test_runs_of_an_unknown_experiment_are_named_by_every_difference():
    runs = [{"experiment": "gone", "pool": "max", "a": 1, "b": b} for b in (1, 2)]
    assert names(runs) == ["b=1", "b=2"]


@pytest.mark.parametrize(
    ("value", "word"),
    [(True, "k=true"), (None, "k=null"), ("my data", "k='my data'"), ("a\x1b[2J", r"k=a\x1b[2J")],
)
def test_values_are_spelt_as_on_a_command_line(value, word):
    assert as_typed("k", value) == word
