"""Read what is not a plain tensor: lists, NumPy's arrays and masked arrays, and data frames.

A frame's columns are read by place, so their names are checked, and a change of order raises.
"""

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray[Any, Any]


def read_array(name: str, value: Any) -> tuple[Tensor, Tensor | None]:
    """Return the numbers, sharing their memory where torch can, and which of them are missing."""
    try:
        array, missing = _numbers_and_mask(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(f"{name} must be a tensor or a rectangular array: {error}") from None
    if array.dtype.kind not in "biuf":
        example = f" such as {array.flat[0]!r}" if array.size else ""
        raise TypeError(
            f"{name} must hold real numbers, got values of type {array.dtype}{example}: convert "
            "them, and map any names to integer ids with one dict that you keep"
        )
    # Torch has few operations on unsigned integers wider than a byte.
    is_wide_unsigned = array.dtype.kind == "u" and array.itemsize > 1
    dtype = np.dtype(np.int64) if is_wide_unsigned else array.dtype.newbyteorder("=")
    is_shareable = all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if dtype != array.dtype or not (is_shareable and array.flags.writeable):
        array = array.astype(dtype, order="C")
    if missing is None or not missing.any():
        return torch.from_numpy(array), None
    return torch.from_numpy(array), torch.from_numpy(np.array(missing))


def _numbers_and_mask(value: Any) -> tuple[Array, Array | None]:
    """Return the values as a NumPy array, and which are missing if any can be."""
    is_list = isinstance(value, (list, tuple))
    if is_list and any(isinstance(each, np.ma.MaskedArray) for each in value):
        value = np.ma.stack(
            [each if each is not np.ma.masked else np.ma.array(0, mask=True) for each in value]
        )
    if isinstance(value, np.ma.MaskedArray):
        return np.asarray(value.filled(0)), np.ma.getmaskarray(value)
    if type(value).__module__.startswith("pandas") and (found := _from_nullable(value)):
        return found
    array = np.asarray(value)
    return _from_objects(array) if array.dtype == object else (array, None)


def _from_objects(array: Array) -> tuple[Array, Array | None]:
    """Read Python numbers, where None or pandas' NA marks a missing one.

    An array that holds anything else comes back as it is, for the caller to refuse.
    """
    entries = array.ravel().tolist()
    missing = [each is None or type(each).__name__ == "NAType" for each in entries]
    entries = [
        False if is_missing else each for each, is_missing in zip(entries, missing, strict=True)
    ]
    if not all(isinstance(each, (numbers.Number, np.bool_)) for each in entries):
        return array, None
    plain = np.array(entries).reshape(array.shape)
    if plain.dtype == object:  # Such as decimals or fractions.
        plain = plain.astype(float)
    return plain, np.array(missing).reshape(array.shape)


def _from_nullable(frame: Any) -> tuple[Array, Array] | None:
    """Read pandas' own numeric types, in which a missing value is not a NaN."""
    kinds = list(frame.dtypes) if frame.ndim == 2 else [frame.dtype]
    plain = [getattr(kind, "numpy_dtype", kind) for kind in kinds]
    is_numeric = all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in plain)
    if not is_numeric or all(isinstance(kind, np.dtype) for kind in kinds):
        return None
    missing = np.asarray(frame.isna())
    return frame.to_numpy(np.result_type(*plain), na_value=False), missing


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
            score_targets = Names(list(map(str, targets.columns)), are_frames=False)
            for part in parts:
                check_names(name, names_in(name, part), score_targets)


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
