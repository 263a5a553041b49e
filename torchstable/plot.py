"""Pictures of results. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from torchstable import metrics
from torchstable._core.checks import check_level
from torchstable._core.inputs import TensorLike, as_tensor, one_per_point
from torchstable._core.names import axes_of, check_axes
from torchstable._sets.select import SelectedIntervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coverage_against_size", "intervals"]


def coverage_against_size(
    results: Mapping[str, Any],
    targets: TensorLike,
    *,
    alpha: float | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each method's coverage against its mean size, with a 95% interval on the coverage.

    Args:
        results: Each method's name and its sets, in any form that `metrics.coverage` takes.
        targets: The true labels or values, of shape [N].
        alpha: If given, a dashed line marks the coverage 1 - alpha.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        ValueError: If some sets do not fit the targets, or if `alpha` is out of range.
        ImportError: If a new figure is needed and matplotlib is not installed.
    """
    ax = ax or _new_axes()
    if alpha is not None:
        ax.axhline(1 - check_level("alpha", alpha), color="grey", linestyle="--", label="target")
    for name, sets in results.items():
        covered = metrics.coverage(sets, targets)
        lower, upper = covered.interval()
        errors = [[covered.rate - lower], [upper - covered.rate]]
        ax.errorbar(metrics.mean_size(sets), covered.rate, errors, fmt="o", capsize=3, label=name)
    ax.set(xlabel="mean size", ylabel="coverage")
    ax.legend()
    return ax


def intervals(
    x: TensorLike,
    selected: SelectedIntervals,
    targets: TensorLike | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each point's interval as a vertical line, coloured by the candidate that it came from.

    Args:
        x: Where each point lies on the horizontal axis, of shape [N].
        selected: The result of a regression head or of `select_intervals`, for N points.
        targets: The true values, of shape [N], to draw as dots. None draws no dots.
        ax: The matplotlib axes to draw on. None makes a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        TypeError: If `selected` is not a `SelectedIntervals`. A vote cannot be drawn.
        ValueError: If `x` or `targets` does not hold one value for each point, or if their rows
            have names that disagree.
        ImportError: If a new figure is needed and matplotlib is not installed.
    """
    if not isinstance(selected, SelectedIntervals):
        raise TypeError(
            "selected must be the result of a head or of select_intervals, not a vote, "
            f"got {type(selected).__name__}"
        )
    check_axes("targets", axes_of("targets", targets, ["rows"]), axes_of("x", x, ["rows"]), "x")
    bounds = as_tensor("selected", selected.intervals).detach().cpu().double()
    places = one_per_point("x", x, bounds).double().numpy()
    index = selected.index.cpu().numpy()
    ax = ax or _new_axes()
    if targets is not None:
        values = one_per_point("targets", targets, bounds).double()
        ax.scatter(places, values, s=3, c="black", zorder=3)
    finite = bounds[bounds.isfinite()]
    if len(finite):  # Matplotlib drops infinite lines, so they end where the finite ones do.
        bounds = bounds.clamp(finite.min(), finite.max())
    lower, upper = bounds.numpy().T
    for candidate in np.unique(index):
        is_chosen = index == candidate
        ax.vlines(
            places[is_chosen],
            lower[is_chosen],
            upper[is_chosen],
            colors=f"C{candidate}",
            alpha=0.4,
            label=f"candidate {candidate}",
        )
    ax.set(xlabel="x", ylabel="y")
    ax.legend()
    return ax


def _new_axes() -> "Axes":
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return pyplot.subplots()[1]
