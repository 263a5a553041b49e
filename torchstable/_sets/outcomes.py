"""Compare finished sets with their targets, in any layout. The metrics are built on this."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstable._core.inputs import (
    TensorLike,
    as_tensor,
    check_classes,
    read_labels,
    read_targets,
    with_missing,
)
from torchstable._core.names import (
    Axes,
    axes_of,
    check_axes,
    check_class_numbers,
    is_labelled,
    point_roles,
)
from torchstable._core.sets import interval_contains, label_counts, widths
from torchstable._core.warn import warn
from torchstable._sets.vote import IntervalUnion

# For each key: the key, the sum of the examples' means at that key, and how many examples have it.
TotalsByKey = list[tuple[Any, float, int]]


class Outcomes:
    """Label sets or intervals beside their targets.

    `hits`, `sizes`, `distances` and `read_keys` each return a table of shape [examples, positions]
    on the CPU. Without positions, a table has one column.
    """

    def __init__(
        self, sets: Any, class_dim: int, targets: TensorLike | None, ignore_index: int | None
    ) -> None:
        is_result = not is_labelled(sets) and (hasattr(sets, "sets") or hasattr(sets, "intervals"))
        given = getattr(sets, "sets", getattr(sets, "intervals", sets)) if is_result else sets
        values = as_tensor("sets", given).detach()
        _check_layout(values, class_dim)
        self.are_labels = values.dtype == torch.bool
        # Label sets are held as [*points, C], and intervals as unions [*points, pieces, 2].
        if self.are_labels:
            self._sets = values.movedim(class_dim, -1)
            self._points = self._sets.shape[:-1]
        else:
            self._sets = values if isinstance(sets, IntervalUnion) else values[..., None, :]
            self._points = self._sets.shape[:-2]
        self._class_dim = class_dim
        self._axes = {"sets": self._named_axes(given, values.ndim)}
        self._targets: Tensor | None = None
        self._is_known: Tensor | None = None  # None means that every position counts.
        if targets is not None:
            self._read_targets(targets, ignore_index)
        if not is_result and not self.are_labels:
            _warn_if_label_sets(values)

    def hits(self) -> Tensor:
        """Return whether each set holds its target."""
        targets = self._targets_on_cpu()[..., None]
        if self.are_labels:
            return self._as_table(self._sets.gather(-1, targets.to(self._sets.device)))
        return self._as_table(interval_contains(self._sets.cpu(), targets).any(-1))

    def sizes(self) -> Tensor:
        """Return each set's number of labels, or its total length."""
        if self.are_labels:
            return self._as_table(label_counts(self._sets))
        return self._as_table(widths(self._sets).sum(-1))

    def distances(self) -> Tensor:
        """Return how far each target lies from the nearest of its intervals."""
        if self.are_labels:
            raise ValueError("intervals must be floating-point bounds [N, 2], got label sets")
        lower, upper = self._sets.cpu().double().unbind(-1)
        targets = self._targets_on_cpu()[..., None]
        to_bounds = torch.maximum(lower - targets, targets - upper).clamp(min=0)
        to_middle = (targets - (lower + upper) / 2).abs()
        distances = to_middle.where(lower > upper, to_bounds)
        return self._as_table(distances.nan_to_num(nan=torch.inf, posinf=torch.inf).amin(-1))

    def read_keys(self, name: str, keys: TensorLike) -> Tensor:
        """Read one key for each example, or for each position.

        From here on, a position whose key is missing counts for nothing.
        """
        self._check_names(name, keys)
        values, is_missing = with_missing(name, keys)
        examples = self._points[0]
        if values.shape in ((examples,), (examples, 1)):
            positions = math.prod(self._points[1:])
            values = values.reshape(-1, 1).cpu().expand(-1, positions)
            if is_missing is not None:
                is_missing = is_missing.reshape(-1, 1).expand(values.shape)
        else:
            values = self._as_table(self._one_per_point(name, values))
        if is_missing is not None:
            has_key = ~self._as_table(is_missing)
            self._is_known = has_key if self._is_known is None else self._is_known & has_key
        return values

    def mean_by_example(self, table: Tensor) -> Tensor:
        """Return the mean over the known positions, for each example that has any."""
        if self._is_known is not None:
            counts = self._is_known.sum(1)
            totals = table.masked_fill(~self._is_known, 0).sum(1, dtype=torch.float64)
            return (totals / counts)[counts > 0]
        if table.shape[1] == 1:
            return table[:, 0]
        return table.sum(1, dtype=torch.float64) / table.shape[1]

    def totals_by_key(self, table: Tensor, keys: Tensor) -> TotalsByKey:
        """Add up a table by key. An example counts once for a key, by its mean at that key."""
        values = self._known_entries(table).double()
        distinct_keys, key_index = self._known_entries(keys).unique(return_inverse=True)
        num_keys = len(distinct_keys)
        if len(self._points) > 1:
            # First average the positions that share both their example and their key.
            examples = torch.arange(len(table), device="cpu")[:, None].expand_as(table)
            pairs = self._known_entries(examples) * num_keys + key_index
            pairs, pair_index, pair_counts = pairs.unique(return_inverse=True, return_counts=True)
            values = pair_index.bincount(values, len(pairs)) / pair_counts
            key_index = pairs % max(1, num_keys)
        totals = key_index.bincount(values, num_keys).double()
        counts = key_index.bincount(minlength=num_keys)
        return list(zip(distinct_keys.tolist(), totals.tolist(), counts.tolist(), strict=True))

    def _named_axes(self, sets: Any, count: int) -> Axes:
        roles = point_roles(len(self._points))
        if self.are_labels:
            roles.insert(self._class_dim % count, "classes")
        else:
            roles += ["pieces", "values"][len(roles) + 2 - count :]
        return axes_of("sets", sets, roles)

    def _check_names(self, name: str, values: TensorLike) -> None:
        """Raise if labelled values, one for each point, disagree with what was read before."""
        found = axes_of(name, values, point_roles(len(self._points)))
        for source, expected in self._axes.items():
            check_axes(name, found, expected, source)
        self._axes[name] = found

    def _read_targets(self, targets: TensorLike, ignore_index: int | None) -> None:
        self._check_names("targets", targets)
        if self.are_labels:
            check_class_numbers("sets", self._axes["sets"])
            classes = self._sets.shape[-1]
            labels = read_labels(targets, ignore_index, lambda: classes)
            found = check_classes(labels.map(partial(self._one_per_point, "labels")), classes)
        else:
            found = read_targets(targets).map(partial(self._one_per_point, "targets"))
        self._targets = found.values
        self._is_known = None if found.known is None else self._as_table(found.known)

    def _one_per_point(self, name: str, values: Tensor) -> Tensor:
        """Return values shaped like the points. They may have an axis of 1 at `class_dim`."""
        has_extra_axis = values.ndim == len(self._points) + 1
        squeezed = values.squeeze(self._class_dim) if has_extra_axis else values
        if squeezed.shape != self._points:
            cure = ""
            if self.are_labels and len(self._points) > 1:
                cure = ": if the classes are not the last axis, pass class_dim"
            raise ValueError(
                f"{name} must have shape {list(self._points)}, one per point, got "
                f"{list(values.shape)}{cure}"
            )
        return squeezed

    def _targets_on_cpu(self) -> Tensor:
        assert self._targets is not None
        return self._targets.cpu()

    def _as_table(self, values: Tensor) -> Tensor:
        return values.cpu().reshape(self._points[0], math.prod(self._points[1:]))

    def _known_entries(self, table: Tensor) -> Tensor:
        return table.flatten() if self._is_known is None else table[self._is_known]


def _check_layout(sets: Tensor, class_dim: int) -> None:
    if sets.ndim < 2:
        fits = False
    elif sets.dtype == torch.bool:
        fits = 0 < abs(class_dim) < sets.ndim  # The first axis is for the examples.
    else:
        fits = sets.is_floating_point() and sets.shape[-1] == 2
    if not fits:
        raise ValueError(
            "sets must be booleans [N, C] or floating-point intervals [N, 2], "
            f"got {sets.dtype} of shape {list(sets.shape)} with class_dim={class_dim}"
        )


def _warn_if_label_sets(intervals: Tensor) -> None:
    """Warn if these floats hold only 0 and 1, and include (1, 0), which is no likely interval."""
    lower, upper = intervals.unbind(-1)
    has_one_then_zero = ((lower == 1) & (upper == 0)).any()
    if has_one_then_zero and ((intervals == 0) | (intervals == 1)).all():
        warn(
            "sets holds only 0 and 1, so it looks like label sets of two classes, but floats "
            "are read as intervals: pass sets.bool()"
        )
