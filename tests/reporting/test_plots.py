import pytest

from ddn_apps.reporting import plots


@pytest.fixture
def drawn(monkeypatch):
    """The axes of each panel, in place of its SVG."""
    axes = []
    monkeypatch.setattr(plots.Figure, "savefig", lambda figure, *_, **__: axes.extend(figure.axes))
    return axes


def test_outlier_lines_start_clean_and_rise_in_share(make_run, compared, drawn):
    figures = {"outliers_50": 0.25, "outliers_12.5": 0.5, "distant_30": 0.125}
    make_run("", 0.75, {f"test/accuracy_{name}": value for name, value in figures.items()})
    plots.outlier_panels(*compared())
    assert {axes.get_title("left"): axes.lines[0].get_xydata().tolist() for axes in drawn} == {
        "Uniform": [[0, 75], [12.5, 50], [50, 25]],
        "Distant": [[0, 75], [30, 12.5]],
    }
    assert drawn[0].get_ylim() == drawn[1].get_ylim()


def test_cost_points_stand_at_total_time_and_saved_memory(make_run, compared, drawn):
    figures = {"forward_ms": 1, "backward_ms": 2, "saved_bytes": 4e6}
    make_run("", 0.75, {f"grad_cost/pool/{name}": value for name, value in figures.items()})
    plots.cost_panels(*compared())
    assert {axes.get_xlabel(): axes.lines[0].get_xydata().tolist() for axes in drawn} == {
        "forward + backward (ms)": [[3, 75]],
        "kept for backward (MB)": [[4, 75]],
    }


def test_costs_far_apart_get_a_readable_log_axis(make_run, compared, drawn):
    make_run("pool=max", figures={"grad_cost/pool/saved_bytes": 1e3})
    make_run("pool=huber", figures={"grad_cost/pool/saved_bytes": 2e6})
    plots.cost_panels(*compared())
    (axes,) = drawn
    assert axes.get_xscale() == "log"
    assert {"0.01", "1"} <= {label.get_text() for label in axes.get_xticklabels()}


def test_curves_of_unequal_length_are_averaged_where_they_exist():
    assert plots.average_curves([{1: 1, 2: 5}, {1: 3}]) == {
        1: (2, pytest.approx(2**0.5), 2),
        2: (5, None, 1),
    }


def test_a_long_curve_is_thinned_without_bias():
    points = plots.average_curves([{step: 3 * step for step in range(10_001)}])
    assert 40 < len(points) <= 80
    assert all(stat.mean == pytest.approx(3 * step) for step, stat in points.items())


def test_marks_stay_distinct_in_a_large_sweep():
    assert len({plots.mark(index) for index in range(56)}) == 56
