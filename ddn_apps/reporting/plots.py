"""The page's plots, as SVG. The page draws the legends, where long names can wrap."""

import io
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import style as matplotlib_style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ddn_apps.reporting.comparison import CLEAN, Comparison, Condition, Stat, Variant
from ddn_apps.reporting.runs import CURVE_AXES, Curve
from ddn_apps.reporting.tables import byte_unit

# Mostly Okabe and Ito's colours, which suit colour-blind readers. There is one marker fewer,
# so that 56 variants differ in one or the other.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#3b3b3b", "#e69f00", "#56b4e9", "#8c6d31")
_MARKERS = (("o", "●"), ("s", "■"), ("^", "▲"), ("D", "◆"), ("v", "▼"), ("P", "✚"), ("X", "✖"))
_MOST_CURVE_POINTS = 80
_CURVE_TITLES = {
    "train/loss": ("Training loss", "loss"),
    "val/loss": ("Validation loss", "loss"),
    "val/accuracy": ("Validation accuracy", "accuracy (%)"),
}
_LOOK = {
    "axes.edgecolor": "#9aa3ad",
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "font.size": 10,
    "grid.color": "#e8ebef",
    "lines.markersize": 5.5,
    "svg.hashsalt": "ddn-apps",  # the same runs give the same file
    "text.parse_math": False,
}


class Mark(NamedTuple):
    """How a variant is drawn. `glyph` is its marker as a character."""

    colour: str
    marker: str
    glyph: str


class Panel(NamedTuple):
    description: str
    svg: bytes


def mark(index: int) -> Mark:
    return Mark(_COLOURS[index % len(_COLOURS)], *_MARKERS[index % len(_MARKERS)])


def outlier_panels(comparison: Comparison) -> list[Panel]:
    """Accuracy against the share of outliers, one panel for each kind, on one scale."""
    by_kind = comparison.outlier_conditions()
    stats = [v.accuracy(found) for v in comparison.variants for found in v.accuracy_metrics()]
    extremes = [100 * (s.mean + sign * (s.std or 0)) for s in stats if s for sign in (-1, 1)]

    def panel(kind: str) -> Panel:
        def draw(axes: Axes) -> None:
            conditions = [CLEAN, *by_kind[kind]]
            for index, variant in enumerate(comparison.variants):
                points = {c.percent: stat for c in conditions if (stat := variant.accuracy(c))}
                _band(axes, points, 100, mark(index), markers=True)
            axes.update_datalim([(0, min(extremes)), (0, max(extremes))])

        return _panel(kind.capitalize(), "outliers (%)", f"test {comparison.score} (%)", draw)

    return [panel(kind) for kind in by_kind]


def curve_panels(comparison: Comparison) -> list[Panel]:
    def panel(metric: str) -> Panel:
        def draw(axes: Axes) -> None:
            for index, variant in enumerate(comparison.variants):
                curves = [run.curves[metric] for run in variant.runs if metric in run.curves]
                points = average_curves(curves)
                if CURVE_AXES[metric] == "epoch":  # logged from 0, at the epoch's end
                    points = {epoch + 1: stat for epoch, stat in points.items()}
                scale = 100 if metric == "val/accuracy" else 1
                _band(axes, points, scale, mark(index), markers=len(points) <= 12)
            axes.xaxis.set_major_locator(
                MaxNLocator(6, steps=[1, 2, 5], integer=True, min_n_ticks=1)
            )

        title, y_label = _CURVE_TITLES[metric]
        return _panel(title, CURVE_AXES[metric], y_label, draw)

    logged = {metric for v in comparison.variants for run in v.runs for metric in run.curves}
    return [panel(metric) for metric in CURVE_AXES if metric in logged]


def average_curves(curves: Sequence[Curve]) -> dict[float, Stat]:
    """Average over seeds, and over neighbouring points where a curve has too many to draw."""
    positions = sorted({x for curve in curves for x in curve})
    width = max(1, -(-len(positions) // _MOST_CURVE_POINTS))
    points = {}
    for start in range(0, len(positions), width):
        window = positions[start : start + width]
        values = ([curve[x] for x in window if x in curve] for curve in curves)
        if stat := Stat.of(sum(seed) / len(seed) for seed in values if seed):
            points[sum(window) / len(window)] = stat
    return points


def cost_panels(comparison: Comparison) -> list[Panel]:
    """Accuracy against time, then against memory, with a panel for each condition."""
    variants = comparison.variants
    saved = [variant.cost("saved_bytes") for variant in variants]
    unit, size = byte_unit(max(_means(saved), default=0))
    x_axes = [
        ("forward + backward (ms)", [variant.gradient_ms() for variant in variants], 1.0),
        (f"kept for backward ({unit})", saved, size),
    ]
    return [
        _cost_panel(variants, condition, label, costs, divisor)
        for label, costs, divisor in x_axes
        if any(costs)
        for condition in comparison.headline_conditions()
    ]


def _cost_panel(
    variants: Sequence[Variant],
    condition: Condition,
    label: str,
    costs: Sequence[Stat | None],
    divisor: float,
) -> Panel:
    def draw(axes: Axes) -> None:
        for index, (variant, cost) in enumerate(zip(variants, costs, strict=True)):
            if cost and (accuracy := variant.accuracy(condition)):
                axes.errorbar(
                    cost.mean / divisor,
                    100 * accuracy.mean,
                    xerr=(cost.std or 0) / divisor,
                    yerr=100 * (accuracy.std or 0),
                    color=mark(index).colour,
                    marker=mark(index).marker,
                    markersize=8,
                    markeredgecolor="white",
                    markeredgewidth=0.6,
                    elinewidth=1,
                )
        if 0 < 100 * min(_means(costs)) < max(_means(costs)):
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter("{x:g}")  # the default writes TeX, which is off
        else:
            axes.update_datalim([(0, 0)], updatey=False)
        axes.margins(0.08)

    return _panel(condition.label.capitalize(), label, f"test {variants[0].score} (%)", draw)


def _means(stats: Iterable[Stat | None]) -> list[float]:
    return [stat.mean for stat in stats if stat]


def _band(axes: Axes, points: dict[float, Stat], scale: float, look: Mark, markers: bool) -> None:
    x = list(points)
    mean = scale * np.array([stat.mean for stat in points.values()])
    std = scale * np.array([stat.std or 0 for stat in points.values()])
    axes.fill_between(x, mean - std, mean + std, color=look.colour, alpha=0.15, linewidth=0)
    every = 1 if markers else len(x) // 5
    axes.plot(x, mean, color=look.colour, marker=look.marker, markevery=every, linewidth=1.6)


def _panel(title: str, x_label: str, y_label: str, draw: Callable[[Axes], None]) -> Panel:
    # Starting from the default style sets the user's matplotlibrc aside.
    with matplotlib_style.context(["default", _LOOK]):
        figure = Figure(figsize=(3.9, 3.1))
        axes = figure.add_axes((0.21, 0.15, 0.76, 0.75))
        axes.set(title=title, xlabel=x_label, ylabel=y_label)
        draw(axes)
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return Panel(f"{title}: {y_label} against {x_label}", svg.getvalue())
