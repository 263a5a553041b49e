"""Draw each method's size and coverage, with one pair of panels for each setting."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from benchmarks.batch.methods import ALPHA, AUTO, HEADS
from benchmarks.batch.summary import Results, estimate
from benchmarks.batch.trials import Setting

COLUMNS = 3
COLOURS = {"baseline": "#999999", "head with a fixed rule": "#0072b2", "default head": "#d55e00"}


def draw(results: Mapping[Setting, Results], path: Path) -> None:
    shown = [setting for setting in results if setting.data != "synthetic"]
    # The synthetic grid is too large to show whole. The paper's main figure has 400 points.
    synthetic = [setting for setting in results if setting.data == "synthetic"]
    shown += [s for s in synthetic if (s.calibration, s.models) == (400, 10)] or synthetic
    rows = math.ceil(len(shown) / COLUMNS)
    figure = Figure(figsize=(12, 3.1 * rows + 0.4), layout="constrained")
    axes = figure.subplots(rows, 2 * COLUMNS, sharey=True, width_ratios=[3, 2] * COLUMNS)
    pairs = axes.reshape(-1, 2)
    for setting, (size_axes, coverage_axes) in zip(shown, pairs, strict=False):
        size_axes.set_title(setting.name, loc="left", fontsize=10, fontweight="bold")
        _panel(results[setting], size_axes, coverage_axes)
    for unused in pairs[len(shown) :].flat:
        unused.set_visible(False)
    pairs[0, 0].invert_yaxis()
    handles = [Patch(color=colour, label=label) for label, colour in COLOURS.items()]
    title = "Error bars are two standard errors"
    figure.legend(handles=handles, title=title, loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def _panel(results: Results, size_axes: Axes, coverage_axes: Axes) -> None:
    baseline, fixed, default = COLOURS.values()
    for row, (method, samples) in enumerate(results.items()):
        colour = default if method in AUTO else fixed if method in HEADS else baseline
        (coverage, coverage_error), (size, size_error) = map(estimate, samples.T)
        if math.isfinite(size):
            size_axes.barh(row, size, xerr=2 * size_error, color=colour)
        else:
            size_axes.text(0, row, " infinite", va="center", color=colour)
        coverage_axes.errorbar(coverage, row, xerr=2 * coverage_error, fmt="o", ms=4, color=colour)
    size_axes.set_yticks(np.arange(len(results)), list(results))
    size_axes.set_xlabel("mean size")
    coverage_axes.axvline(1 - ALPHA, color="black", linewidth=0.8, linestyle="--")
    coverage_axes.set_xlabel("coverage")
    for axes in (size_axes, coverage_axes):
        axes.spines[["top", "right"]].set_visible(False)
