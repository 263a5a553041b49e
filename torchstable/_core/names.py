"""The names in data frames. Columns are read by place, so a change of order must not pass."""

from collections.abc import Sequence
from typing import Any, NamedTuple


class Names(NamedTuple):
    """The names of the outputs' columns.

    Attributes:
        columns: All the names, in order.
        are_frames: Whether they come from data frames. A series may have its name by chance, so
            such names are held against the data only if they are the same ones in another order.
    """

    columns: list[str]
    are_frames: bool


def names_in(name: str, outputs: Any) -> Names | None:
    """Return the names in a frame, or in a list of frames or series."""
    parts = outputs if isinstance(outputs, (list, tuple)) else [outputs]
    if not parts or not all(hasattr(part, "to_numpy") for part in parts):
        return None
    check_same_rows(name, parts)
    columns = [
        str(column)
        for part in parts
        for column in getattr(part, "columns", [getattr(part, "name", None)])
    ]
    return Names(columns, all(hasattr(part, "columns") for part in parts))


def check_names(name: str, found: Names | None, expected: Names | None) -> None:
    """Raise if the columns are not those that earlier data had. Data with no names passes."""
    if found is None or expected is None or found.columns == expected.columns:
        return
    is_reordered = sorted(found.columns) == sorted(expected.columns)
    if is_reordered or (found.are_frames and expected.are_frames):
        raise ValueError(
            f"{name} has the columns {found.columns}, where earlier data had {expected.columns}: "
            "select those, in that order"
        )


def check_aligned(name: str, outputs: Any, targets: Any) -> None:
    """Refuse targets whose rows or columns are those of the outputs in another order."""
    parts = outputs if isinstance(outputs, (list, tuple)) else [outputs]
    if parts and hasattr(parts[0], "to_numpy") and hasattr(targets, "to_numpy"):
        check_same_rows(f"{name} and targets", [parts[0], targets])
        if hasattr(targets, "columns"):
            of_targets = Names(list(map(str, targets.columns)), are_frames=False)
            for part in parts:
                check_names(name, names_in(name, part), of_targets)


def check_same_rows(name: str, parts: Sequence[Any]) -> None:
    """Raise if frames or series have the same named rows in different orders."""
    indices: list[Any] = [getattr(part, "index", None) for part in parts]
    first, *others = indices
    for index in others:
        if hasattr(first, "equals") and hasattr(index, "equals") and not first.equals(index):
            ours, theirs = first.unique(), index.unique()
            # Row numbers from 0 are no names: an array that is put in a frame gets them.
            is_named = not any(type(each).__name__ == "RangeIndex" for each in (first, index))
            if is_named and len(ours) == len(theirs) and ours.isin(theirs).all():
                raise ValueError(
                    f"{name} have the same rows in different orders: align them with .loc, or pass "
                    ".to_numpy() to pair them by place"
                )
