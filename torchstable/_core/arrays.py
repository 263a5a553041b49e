"""Read what is not a plain tensor: lists, NumPy's arrays and masked arrays, and data frames.

All of these are read by place. `names` refuses labelled data for which that would be wrong.
"""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._core.names import axes_of_parts, is_labelled

Array = np.ndarray[Any, Any]


def read_array(name: str, value: Any) -> tuple[Tensor, Tensor | None]:
    """Return the numbers, sharing their memory where torch can, and which of them are missing."""
    if isinstance(value, (list, tuple)) and is_labelled(value):  # The parts must agree.
        inner = range(1, 1 + max(getattr(part, "ndim", 2) for part in value))
        axes_of_parts(name, value, "rows", [f"labels on axis {axis}" for axis in inner])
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


def plain_tensor(name: str, value: Tensor) -> Tensor:
    """Drop a subclass that only adds to plain values, and refuse what has none in one block."""
    if value.is_nested:
        raise TypeError(
            f"{name} is a nested tensor: pad it with .to_padded_tensor(0), and mark the labels of "
            "the padding with ignore_index, or its targets with a masked array"
        )
    kind = type(value)
    if kind is Tensor or kind is torch.nn.Parameter:
        return value
    if hasattr(kind, "full_tensor"):
        raise TypeError(
            f"{name} is a DTensor: pass .full_tensor(). If only its rows are sharded, pass "
            ".to_local(), and give process_group= when you calibrate or measure"
        )
    # A subclass that takes over torch's dispatch, as a fake tensor does, may hold no values.
    has_plain_values = kind.__torch_dispatch__ is Tensor.__torch_dispatch__
    is_converted = has_plain_values and not torch.compiler.is_compiling()
    return value.as_subclass(Tensor) if is_converted else value
