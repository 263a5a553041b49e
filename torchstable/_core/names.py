"""Refuse labelled data whose names disagree, since all data is read by place.

`axes_of` reads the names from pandas, xarray, polars or arrow, and gives each axis its *role*, such
as "rows" or "models". `check_axes` compares two such descriptions role by role. They may be those
of two arguments of one call, or those of new data and of the data that a module has seen before.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.warn import warn

# The kinds of labels, from those that say least to those that say most.
PLACES = "places"  # 0, 1, 2 and so on, which any array gets when it is put in a frame.
TIMES = "times"  # These may move on, as the dates of a forecast's horizons do.
TITLES = "titles"  # These may differ by chance, as the names of K series do.
IDS = "ids"

_UNLABELLED = (Tensor, np.ndarray, float, int, type(None))
_MOST_SHOWN = 8


class Axis(NamedTuple):
    """What is known of one axis.

    Attributes:
        dimension: Its name, which only xarray gives.
        labels: Those of its entries, as a pandas index or a list of text, or None.
        kind: How much the labels say.
    """

    dimension: str | None = None
    labels: Any = None
    kind: str = IDS


Axes = dict[str, Axis]  # By role.


class Names(NamedTuple):
    """What a module remembers of labelled outputs, in a form that JSON can hold.

    Attributes:
        columns: The names of all the frames' columns, or of all the series, in order.
        are_frames: Whether they come from data frames, whose columns must never change.
        axes: An `Axis` for each role, as a list. States before format version 4 have none.
    """

    columns: list[str]
    are_frames: bool
    axes: dict[str, list[Any]] | None = None

    def after(self, earlier: "Names") -> "Names":
        """Return these names, with the earlier ones wherever these say less."""
        axes = merged(restored_axes(self.axes), restored_axes(earlier.axes))
        return (earlier if earlier.columns else self)._replace(axes=stored_axes(axes))


# Reading names.


def point_roles(count: int) -> list[str]:
    """Return the roles of the first axes, which are those of the rows and of their positions."""
    return ["rows", *(f"positions on axis {axis}" for axis in range(1, count))][:count]


def is_labelled(value: Any) -> bool:
    """Whether a value, or any value in a list of arrays, may carry names."""
    if isinstance(value, _UNLABELLED) or torch.compiler.is_compiling():
        return False
    if isinstance(value, (list, tuple)):
        holds_numbers = not value or isinstance(value[0], (float, int, np.number))
        return not holds_numbers and any(map(is_labelled, value))
    return hasattr(value, "to_numpy") or hasattr(value, "column_names")


def axes_of(name: str, value: Any, roles: Sequence[str]) -> Axes:
    """Return the axes of one array, or of a list of arrays that are stacked on the first role."""
    if not is_labelled(value):
        return {}
    if isinstance(value, (list, tuple)):
        return axes_of_parts(name, value, roles[0], roles[1:]) if roles else {}
    axes = _axes_in(value)
    if len(axes) > len(roles):  # Labels [N, 1] stand for labels [N].
        axes = [axis for i, axis in enumerate(axes) if i == 0 or value.shape[i] != 1]
    return dict(zip(roles, axes, strict=False))


def axes_of_parts(name: str, parts: Sequence[Any], role: str, roles: Sequence[str]) -> Axes:
    """Return the axes that some arrays share, and their own names as the axis of this `role`."""
    shared: Axes = {}
    for number, part in enumerate(parts):
        found = axes_of(name, part, roles)
        check_axes(f"{name}[{number}]", found, shared, "an earlier one in the list")
        shared = merged(found, shared)
    if any(titles := _titles(parts)):
        shared[role] = Axis(labels=titles, kind=TITLES)
    return shared


def names_of(outputs: Any, axes: Axes, has_columns: bool = True) -> Names | None:
    """Return what to remember of some outputs, given the axes that later data must match."""
    if not axes:
        return None
    parts = outputs if isinstance(outputs, (list, tuple)) else [outputs]
    by_part = [_columns(part) for part in parts]
    are_frames = None not in by_part
    columns = [column for each in by_part for column in each or ()]
    if not are_frames:
        columns = [str(title) for title in _titles(parts)] if "models" in axes else []
    if "rows" in axes:  # Later data has rows of its own.
        axes = axes | {"rows": axes["rows"]._replace(labels=None)}
    return Names(columns if has_columns else [], are_frames, stored_axes(axes))


def stored_axes(axes: Axes) -> dict[str, list[Any]]:
    """Return axes as plain lists of text."""
    return {
        role: list(axis._replace(labels=_texts(axis)))
        for role, axis in axes.items()
        if axis.dimension or axis.labels is not None
    }


def restored_axes(stored: dict[str, list[Any]] | None) -> Axes:
    """Undo `stored_axes`."""
    return {role: Axis(*fields) for role, fields in (stored or {}).items()}


def merged(first: Axes, second: Axes) -> Axes:
    """Return all that two descriptions say. Where both say something, the first one counts."""
    both = second | first
    for role in first.keys() & second.keys():
        ours, theirs = first[role], second[role]
        is_weaker = ours.kind == PLACES or (ours.kind, theirs.kind) == (TITLES, IDS)
        says_less = ours.labels is None or (is_weaker and theirs.labels is not None)
        axis = theirs if says_less else ours
        both[role] = axis._replace(dimension=ours.dimension or theirs.dimension)
    return both


def _axes_in(value: Any) -> list[Axis]:
    if hasattr(value, "dims"):  # xarray
        indexes = getattr(value, "indexes", {})
        return [_axis(indexes.get(dimension), str(dimension)) for dimension in value.dims]
    if hasattr(value, "axes"):  # pandas
        return [_axis(index) for index in value.axes]
    columns = _columns(value)  # The rows of polars and arrow have no names.
    return [] if columns is None else [Axis(), Axis(labels=columns)]


def _axis(index: Any, dimension: str | None = None) -> Axis:
    """Describe a pandas index."""
    if index is None:
        return Axis(dimension)
    # In an index of (date, series), a level that all rows share does not tell them apart.
    for level in reversed(range(index.nlevels)):
        if index.nlevels > 1 and index.get_level_values(level).nunique() == 1:
            index = index.droplevel(level)
    if type(index).__name__ == "RangeIndex":
        return Axis(dimension, index, PLACES if (index.start, index.step) == (0, 1) else TIMES)
    is_time = index.dtype.kind in "Mmf" or type(index).__name__ == "PeriodIndex"
    return Axis(dimension, index, TIMES if is_time else IDS)


def _columns(value: Any) -> list[str] | None:
    """Return the names of a frame's columns, or None for what is no frame."""
    kind = type(value)  # A series would look these up among its labels.
    for attribute in ("column_names", "columns"):
        if hasattr(kind, attribute):
            return [str(column) for column in getattr(value, attribute)]
    return None


def _titles(parts: Sequence[Any]) -> list[str | None]:
    """Return each array's own name. For slices of an xarray, that is where each was taken."""
    places = [
        {key: str(each.values) for key, each in part.coords.items() if each.ndim == 0}
        for part in parts
        if hasattr(type(part), "coords")
    ]
    for key in places[0] if len(places) == len(parts) > 1 else ():
        if len({place.get(key) for place in places}) == len(parts):
            return [place.get(key) for place in places]
    names = [
        getattr(part, "name", None) if is_labelled(part) and _columns(part) is None else None
        for part in parts
    ]
    return [None if name is None else str(name) for name in names]


def _texts(axis: Axis) -> list[str | None] | None:
    if axis.labels is None or isinstance(axis.labels, list):
        return axis.labels
    return list(map(str, axis.labels.tolist()))


# Comparing them.


def check_names(
    name: str, found: Names | None, expected: Names | None, tell: Callable[[str], None] = warn
) -> None:
    """Raise if outputs are not named as earlier ones were. Data with no names passes."""
    if found is None or expected is None:
        return
    if found.columns and expected.columns and found.columns != expected.columns:
        is_reordered = sorted(found.columns) == sorted(expected.columns)
        if is_reordered or (found.are_frames and expected.are_frames):
            raise ValueError(
                f"{name} has the columns {found.columns}, where earlier data had "
                f"{expected.columns}: select those, in that order"
            )
    check_axes(name, restored_axes(found.axes), restored_axes(expected.axes), tell=tell)


def check_agreement(arguments: dict[str, Axes]) -> None:
    """Check the axes of one call's arguments against each other."""
    for (source, expected), (name, found) in itertools.combinations(arguments.items(), 2):
        check_axes(name, found, expected, source)


def check_axes(
    name: str,
    found: Axes,
    expected: Axes,
    source: str | None = None,
    tell: Callable[[str], None] = warn,
) -> None:
    """Raise where names show that entries would be mixed up, and `tell` where they suggest it.

    Args:
        name: The argument that `found` describes.
        found: Its axes.
        expected: The axes that those must match.
        source: The argument that these come from, or None if they are those of earlier data.
        tell: Gives a warning.
    """
    if not (found and expected):
        return
    other = "earlier data had" if source is None else f"{source} has"
    roles = {axis.dimension: role for role, axis in expected.items() if axis.dimension}
    for role, axis in found.items():
        if axis.dimension and roles.get(axis.dimension, role) != role:
            raise ValueError(
                f"{name} has the dimension {axis.dimension!r} in the place of the {role}, where "
                f"{other} it for the {roles[axis.dimension]}: put it there with .transpose"
            )
    for role, ours in found.items():
        theirs = expected.get(role, Axis())
        verdict = _verdict(role, ours, theirs, is_later=source is None)
        if verdict is None:
            continue
        first, second = _texts(ours) or [], _texts(theirs) or []
        start = next(i for i, label in enumerate(first) if label != second[i])
        word = "columns" if role.startswith("positions") and not ours.dimension else role
        problem = f"the {word} {_shown(first, start)}, where {other} {_shown(second, start)}"
        if set(first) == set(second):
            problem += f", which are the same {word} in different orders"
        message = (
            f"{name} has {problem}. Data is read by place: select those, in that order, with .loc "
            "or .sel, or pass .to_numpy() if the places are right"
        )
        if verdict == "wrong":
            raise ValueError(message)
        tell(message)


def _verdict(role: str, found: Axis, expected: Axis, is_later: bool) -> str | None:
    """Return whether two axes' labels are "wrong" for each other, or "doubtful", or neither."""
    if found.labels is None or expected.labels is None:
        return None
    if len(found.labels) != len(expected.labels):
        return None  # The check of the shapes has the better words for this.
    if hasattr(found.labels, "equals") and found.labels.equals(expected.labels):
        return None
    ours, theirs = _texts(found) or [], _texts(expected) or []
    if ours == theirs:
        return None
    kinds = {found.kind, expected.kind}
    are_points = role in ("rows", "streams")
    shared = (set(ours) & set(theirs)) - {None}
    if PLACES in kinds:
        if len(shared) < len(ours):
            return None
        # Outputs for shuffled rows may have been put in a new frame, which numbers them afresh.
        return "doubtful" if are_points else "wrong"

    if TIMES in kinds:
        is_mixed_up = _in_order(ours, shared) != _in_order(theirs, shared)
    elif TITLES in kinds or role == "values":  # Each model may have its own word for a value.
        is_mixed_up = any(ours.index(label) != theirs.index(label) for label in shared)
    else:
        is_mixed_up = bool(shared) or (is_later and not are_points)
    if is_mixed_up or sorted(map(str, ours)) == sorted(map(str, theirs)):
        return "wrong"
    # From step to step, streams may be numbered by their time, or by their row in a long table.
    may_move_on = is_later and (TIMES in kinds or len(ours) == 1 or str(ours[0]).isdigit())
    return "doubtful" if are_points and not may_move_on else None


def _in_order(labels: list[str | None], wanted: set[str | None]) -> list[str | None]:
    return [label for label in dict.fromkeys(labels) if label in wanted]


def _shown(labels: list[str | None], start: int) -> str:
    """Write out a few labels, beginning at the first that matters if they are many."""
    if len(labels) <= _MOST_SHOWN:
        return str(labels)
    return f"{labels[start : start + _MOST_SHOWN // 2]} from place {start} on"


def check_class_numbers(name: str, axes: Axes) -> None:
    """Raise if the classes are named by their numbers, but do not come in that order."""
    if (classes := axes.get("classes")) and classes.labels is not None:
        numbers = Axis(labels=list(map(str, range(len(classes.labels)))), kind=PLACES)
        check_axes(name, {"classes": classes}, {"classes": numbers}, "the numbering of the labels")
