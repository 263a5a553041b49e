"""Turn the output of another conformal library into a candidate.

Each function takes what that library returns for one model. It gives label sets as booleans of
shape [N, C], or intervals of shape [N, 2]. Stack K of them with `torch.stack(candidates, dim=1)`.
No layout is guessed from a shape, and no library is imported.
"""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import MAX_CLASSES, check_count
from torchstable._core.inputs import TensorLike, as_booleans, as_tensor
from torchstable._core.names import axes_of_parts

__all__ = [
    "crepes_intervals",
    "crepes_sets",
    "mapie_intervals",
    "mapie_sets",
    "puncc_intervals",
    "puncc_sets",
    "torchcp_intervals",
    "torchcp_sets",
]


def torchcp_sets(output: TensorLike) -> Tensor:
    """Convert the label sets of a TorchCP classification predictor.

    Args:
        output: The result of its `predict`, which holds 0 and 1 in the shape [N, C].

    Returns:
        Label sets, as booleans of shape [N, C].

    Raises:
        ValueError: If `output` has another shape, or holds other values.
    """
    return as_booleans("output", _with_shape(output, "N", "C"))


def torchcp_intervals(output: TensorLike) -> Tensor:
    """Convert the intervals of a TorchCP regression predictor.

    Args:
        output: The result of its `predict`, of shape [N, 1, 2].

    Returns:
        Intervals as (lower, upper), of shape [N, 2].

    Raises:
        ValueError: If `output` has another shape.
    """
    return _with_shape(output, "N", 1, 2)[:, 0]


def mapie_sets(output: tuple[Any, Any], *, level: int | None = None) -> Tensor:
    """Convert the label sets of a MAPIE classifier.

    Args:
        output: The whole pair that `predict_set` returns. Its sets have shape [N, C, levels].
        level: The index of the confidence level to take. None serves if there is only one.

    Returns:
        Label sets, as booleans of shape [N, C]. The columns follow the estimator's `classes_`.

    Raises:
        ValueError: If `output` is not such a pair, or if `level` does not pick one of its levels.
    """
    _, sets = _whole_tuple(output, 2)
    return as_booleans("output", _at_level(_with_shape(sets, "N", "C", "levels"), level))


def mapie_intervals(output: tuple[Any, Any], *, level: int | None = None) -> Tensor:
    """Convert the intervals of a MAPIE regressor.

    Args:
        output: The whole pair that `predict_interval` returns. Its intervals have shape
            [N, 2, levels].
        level: The index of the confidence level to take. None serves if there is only one.

    Returns:
        Intervals as (lower, upper), of shape [N, 2].

    Raises:
        ValueError: If `output` is not such a pair, or if `level` does not pick one of its levels.
    """
    _, intervals = _whole_tuple(output, 2)
    return _at_level(_with_shape(intervals, "N", 2, "levels"), level)


def crepes_sets(output: Any, *, classes: Sequence[Hashable] | None = None) -> Tensor:
    """Convert the label sets of a crepes classifier.

    Args:
        output: The result of `predict_set`. This is N lists of labels, or with `labels=False` an
            array of 0 and 1 in the shape [N, C].
        classes: The C labels in the order of the columns, such as the learner's `classes_`. Pass
            them with lists of labels, and leave them out with an array.

    Returns:
        Label sets, as booleans of shape [N, C].

    Raises:
        ValueError: If `classes` is missing for lists or given for an array, if a label is not
            among the classes, or if the array has another shape or holds other values.

    >>> ts.adapters.crepes_sets([["cat"], []], classes=["cat", "dog"])
    tensor([[ True, False],
            [False, False]])
    """
    if classes is None:
        if isinstance(output, list):
            raise ValueError("classes is needed for lists of labels: pass the learner's classes_")
        return as_booleans("output", _with_shape(output, "N", "C"))
    if hasattr(output, "shape"):
        raise ValueError("classes is for lists of labels: leave it out for a 0/1 array")
    return _from_lists(output, classes)


def crepes_intervals(output: TensorLike) -> Tensor:
    """Convert the intervals of a crepes regressor.

    Args:
        output: The result of `predict_int`, of shape [N, 2].

    Returns:
        Intervals as (lower, upper), of shape [N, 2].

    Raises:
        ValueError: If `output` has another shape.
    """
    return _with_shape(output, "N", 2)


def puncc_sets(output: tuple[Any, Any], *, num_classes: int) -> Tensor:
    """Convert the label sets of a puncc classifier.

    Args:
        output: The whole pair that `predict` returns. Its sets are N lists of class indices.
        num_classes: The number of classes, C.

    Returns:
        Label sets, as booleans of shape [N, C].

    Raises:
        ValueError: If `output` is not a pair, if `num_classes` is not a positive whole number, or
            if a set holds an index outside 0 to C - 1.
    """
    classes = range(check_count("num_classes", num_classes, MAX_CLASSES))
    _, sets = _whole_tuple(output, 2)
    return _from_lists(sets, classes)


def puncc_intervals(output: tuple[Any, Any, Any]) -> Tensor:
    """Convert the intervals of a puncc regressor.

    Args:
        output: The whole tuple (prediction, lower, upper) that `predict` returns. Each bound has
            shape [N] or [N, 1].

    Returns:
        Intervals as (lower, upper), of shape [N, 2].

    Raises:
        ValueError: If `output` is not a tuple of three, or if its bounds have other shapes.
    """
    _, lower, upper = _whole_tuple(output, 3)
    axes_of_parts("output", output, "parts", ["rows"])  # This raises if their rows disagree.
    lower = _with_shape(_without_column_axis(lower), "N")
    upper = _with_shape(_without_column_axis(upper), len(lower))
    return torch.stack([lower, upper], 1)


def _without_column_axis(bound: TensorLike) -> Tensor:
    """Turn the shape [N, 1] into [N], and leave any other as it is."""
    values = as_tensor("output", bound)
    return values[:, 0] if values.shape[1:] == (1,) else values


def _whole_tuple(output: Any, count: int) -> tuple[Any, ...]:
    if not isinstance(output, tuple) or len(output) != count:
        raise ValueError(f"output must be the whole tuple of {count} that the library returns")
    return output


def _with_shape(output: TensorLike, *layout: int | str) -> Tensor:
    """Return a tensor of this layout, in which a name stands for an axis of any length."""
    values = as_tensor("output", output)
    if values.ndim != len(layout) or any(
        isinstance(wanted, int) and wanted != size
        for wanted, size in zip(layout, values.shape, strict=True)
    ):
        raise ValueError(
            f"output must have shape [{', '.join(map(str, layout))}], got {list(values.shape)}"
        )
    return values


def _at_level(values: Tensor, level: int | None) -> Tensor:
    levels = values.shape[-1]
    if level is None and levels == 1:
        return values[..., 0]
    if level is None or not 0 <= level < levels:
        raise ValueError(
            f"level must pick one of the output's confidence levels, 0 to {levels - 1}, got {level}"
        )
    return values[..., level]


def _from_lists(sets: Sequence[Any], classes: Sequence[Hashable]) -> Tensor:
    """Turn N lists of labels into booleans [N, C]."""
    column = {label: place for place, label in enumerate(_as_list(classes))}
    try:
        cells = [
            (row, column[label]) for row, labels in enumerate(sets) for label in _as_list(labels)
        ]
    except KeyError as error:
        raise ValueError(
            f"output holds the label {error}, which is not among the {len(column)} classes"
        ) from None
    masks = torch.zeros(len(sets), len(classes), dtype=torch.bool)
    rows, columns = torch.tensor(cells, dtype=torch.int64).reshape(-1, 2).unbind(1)
    masks[rows, columns] = True
    return masks


def _as_list(labels: Any) -> Any:
    """Turn an array into a list, since a tensor's elements cannot be looked up in a dict."""
    return labels.tolist() if hasattr(labels, "tolist") else labels
