"""Turn users' data and priors into tensors of the expected shape, for every entry point alike.

What runs at inference reads values only on the CPU, so that it never waits for an accelerator.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import plain_tensor, read_array
from torchstable._core.checks import MAX_CANDIDATES, MAX_CLASSES
from torchstable._core.devices import moved_to, widest_float
from torchstable._core.modes import is_readable
from torchstable._core.names import Axes, axes_of, check_axes, is_labelled, point_roles

TensorLike = Tensor | np.ndarray[Any, Any] | list[Any] | tuple[Any, ...]
Outputs = TensorLike  # The K models' outputs, as one stack or as a list or tuple of K.

_FLOATS = (torch.float32, torch.bfloat16, torch.float16, torch.float64)


# Far above float32 rounding, and far below any coverage that one could measure.
_SUM_TOLERANCE = 1e-5


def with_missing(name: str, value: Any) -> tuple[Tensor, Tensor | None]:
    """Return `value` as a real tensor, and which entries a mask or an NA marks as missing."""
    missing = None
    if isinstance(value, torch.masked.MaskedTensor):
        missing = ~value.get_mask()
        value = value.to_tensor(0)
    elif isinstance(value, Tensor):
        value = plain_tensor(name, value)
    elif torch.compiler.is_compiling():
        value = torch.as_tensor(value)
    else:
        value, missing = read_array(name, value)
    if value.is_complex():
        raise TypeError(f"{name} must hold real numbers, got {value.dtype}")
    return value, missing


def as_tensor(name: str, value: TensorLike) -> Tensor:
    """Return `value` as a real tensor, with NaN where it is missing."""
    tensor, missing = with_missing(name, value)
    if missing is None:
        return tensor
    tensor = tensor if tensor.is_floating_point() else tensor.to(widest_float(tensor.device))
    return tensor.masked_fill(missing, torch.nan)


def one_per_point(name: str, values: TensorLike, rows: Tensor) -> Tensor:
    """Return [N] or [N, 1] values as [N], on the device of `rows` [N, ...]."""
    values = as_tensor(name, values).detach()
    points = rows.shape[0]
    if values.shape not in ((points,), (points, 1)):
        raise ValueError(
            f"{name} must have shape [{points}], one per point, got {list(values.shape)}"
        )
    return moved_to(values.reshape(points), rows.device)


def axes_ending_in(name: str, value: TensorLike, *last_roles: str) -> Axes:
    """Return the named axes of an argument [..., *last_roles], whose first axes are the points."""
    if not is_labelled(value):
        return {}
    points = max(0, as_tensor(name, value).ndim - len(last_roles))
    return axes_of(name, value, [*point_roles(points), *last_roles])


def check_prior_names(prior: TensorLike | None, sizes: TensorLike) -> None:
    """Raise if a prior and the sizes both name their candidates or rows, and disagree."""
    if prior is not None and is_labelled(prior):
        found = axes_ending_in("prior", prior, "models")
        check_axes("prior", found, axes_ending_in("sizes", sizes, "models"), "sizes")


def check_sizes(sizes: TensorLike) -> Tensor:
    """Return the candidates' sizes [..., K] as a tensor."""
    sizes = as_tensor("sizes", sizes)
    if sizes.ndim == 0 or not 1 <= sizes.shape[-1] <= MAX_CANDIDATES:
        raise ValueError(
            f"sizes must have shape [..., K] with K from 1 to {MAX_CANDIDATES:,} candidates, "
            f"got {list(sizes.shape)}"
        )
    return sizes


def check_masks(masks: TensorLike) -> Tensor:
    """Return label sets [..., K, C] as booleans."""
    masks = as_tensor("masks", masks)
    if (
        masks.ndim < 2
        or not 1 <= masks.shape[-2] <= MAX_CANDIDATES
        or masks.shape[-1] > MAX_CLASSES
    ):
        raise ValueError(
            f"masks must have shape [N, K, C], with K from 1 to {MAX_CANDIDATES:,} and C at most "
            f"{MAX_CLASSES:,}, got {list(masks.shape)}"
        )
    return as_booleans("masks", masks)


def as_booleans(name: str, values: Tensor) -> Tensor:
    """Return values as booleans. On the CPU, raise if any is neither 0 nor 1."""
    if values.dtype != torch.bool and is_readable(values) and ((values != 0) & (values != 1)).any():
        raise ValueError(f"{name} must hold booleans, or only 0 and 1: compare with a threshold")
    return values.bool()


class Targets(NamedTuple):
    """Targets or labels of any shape.

    Attributes:
        values: The targets, with 0 in place of any that is missing.
        known: Which of them are not missing, or None if all are known.
    """

    values: Tensor
    known: Tensor | None

    def map(self, function: Callable[[Tensor], Tensor]) -> "Targets":
        """Reshape, index or move both tensors alike."""
        return Targets(function(self.values), None if self.known is None else function(self.known))


def read_targets(targets: TensorLike) -> Targets:
    """Return real targets, and raise on a NaN. This waits for their device."""
    values, missing = with_missing("targets", targets)
    check_no_nan(
        "targets", values, "repair or drop that row, or mark it as missing with a masked array"
    )
    return Targets(values.detach(), None if missing is None else ~missing)


def read_labels(
    labels: TensorLike, ignore_index: int | None, classes: Callable[[], int | None]
) -> Targets:
    """Return labels, of which any that equals `ignore_index` counts as missing.

    `classes` gives the number of classes if it can, and is called only to word an error.
    """
    try:
        values, missing = with_missing("labels", labels)
    except TypeError:
        last = "C - 1" if (count := classes()) is None else count - 1
        raise ValueError(
            f"labels must be whole numbers from 0 to {last}, not text or objects: map each class "
            "to its column"
        ) from None
    if ignore_index is not None:
        # In a narrow type, the index could wrap around to a class.
        is_ignored = (values if values.is_floating_point() else values.long()) == ignore_index
        missing = is_ignored if missing is None else missing | is_ignored
    if missing is None:
        return Targets(values.detach(), None)
    return Targets(values.detach().masked_fill(missing, 0), ~missing)


def check_classes(labels: Targets, classes: int) -> Targets:
    """Return the labels as int64, and raise unless each is a class. This waits for their device."""
    values = labels.values
    whole = values.long()
    is_bad = (whole != values) | (whole < 0) | (whole >= classes)
    if is_bad.any():
        place = tuple(is_bad.nonzero()[0].tolist())
        value = values[place].item()
        cure = ": if each model gives one logit, use binary=True" if classes == 1 else ""
        if value < 0 or value == 255:
            cure = f": if that marks what has no label, use ignore_index={value}"
        raise ValueError(
            f"labels must be whole numbers from 0 to {classes - 1}, got {value} in row "
            f"{place[0]}{cure}"
        )
    return Targets(whole, labels.known)


def check_intervals(intervals: TensorLike) -> Tensor:
    """Return intervals [..., K, 2] in floating point."""
    intervals = as_tensor("intervals", intervals)
    shape = intervals.shape
    if len(shape) < 2 or shape[-1] != 2 or not 1 <= shape[-2] <= MAX_CANDIDATES:
        raise ValueError(
            f"intervals must have shape [N, K, 2] as (lower, upper), with K from 1 to "
            f"{MAX_CANDIDATES:,}, got {list(shape)}"
        )
    return as_floats(intervals, torch.float64 if intervals.is_cpu else torch.float32)


def check_no_nan(
    name: str, values: Tensor, cure: str = "repair or drop that row", known: Tensor | None = None
) -> None:
    """Raise if a row has a NaN.

    If `known` is given, only what it marks on the first axes counts.
    """
    # A maximum is NaN if any entry is, and costs no mask.
    if values.ndim and values.numel() and values.is_floating_point() and values.amax().isnan():
        is_nan = values.isnan().cpu()
        if known is not None:
            is_nan = is_nan.reshape(*known.shape, -1).any(-1) & known.cpu()
        if len(rows := is_nan.reshape(len(values), -1).any(1).nonzero()):
            raise ValueError(f"{name} has NaN in row {int(rows[0])}: {cure}")


def shape_of(value: Any) -> Any:
    """Return the shape of an array that has not been checked yet, or () if it has none."""
    return () if getattr(value, "is_nested", False) else getattr(value, "shape", ())


def is_separate(outputs: Outputs) -> bool:
    """Whether these are K separate outputs, where None may stand for one that is not needed.

    Nested lists of numbers are one stacked array.
    """
    if not isinstance(outputs, (list, tuple)):
        return False
    given = [part for part in outputs if part is not None]
    # The frames and series of polars and arrow do not say how many axes they have.
    return len(given) > 0 and all(
        part.ndim if hasattr(part, "ndim") else hasattr(part, "__array__") for part in given
    )


def as_floats(values: Tensor, integers_as: torch.dtype) -> Tensor:
    """Return values in a type that kernels read.

    Integers get `integers_as`, if the device has it.
    """
    if values.dtype in _FLOATS:
        return values
    if values.is_floating_point() or widest_float(values.device) == torch.float32:
        return values.float()
    return values.to(integers_as)


def group_ids(groups: TensorLike, outputs: Tensor) -> Tensor:
    """Return one int64 id for each example, on the device of the outputs."""
    groups = one_per_point("groups", groups, outputs)
    if groups.is_floating_point() and groups.shape[0]:
        raise ValueError(
            f"groups must be integer ids, got {groups.dtype}: convert them, and give "
            "what is missing an id of its own"
        )
    return groups.long()


def chosen_models(choices: TensorLike, points: tuple[int, ...], count: int) -> Tensor:
    """Return a model's number for each of the `points`, whose shape is [B, *positions].

    One number for each example serves all its positions. Where reading the numbers would mean
    waiting for a device, any that is out of range counts as the nearest model's.
    """
    choices = as_tensor("choices", choices).detach()
    examples = points[:1]
    if choices.shape not in (points, examples, (*examples, 1)):
        raise ValueError(
            f"choices must have shape {list(points)}, one model's number for each point, got "
            f"{list(choices.shape)}"
        )
    if choices.is_floating_point() and choices.shape[0]:
        raise ValueError(
            f"choices must be integers, got {choices.dtype}: take the argmax of a router's weights"
        )
    choices = choices.long()
    numbers = choices.clamp(0, count - 1)
    if is_readable(choices) and not torch.equal(numbers, choices):
        wrong = int(choices[numbers != choices][0])
        raise ValueError(f"choices must be models' numbers from 0 to {count - 1}, got {wrong}")
    if choices.shape != points:
        numbers = numbers.reshape(*examples, *[1] * (len(points) - 1)).expand(points)
    return numbers.contiguous()


def check_distribution(name: str, weights: TensorLike, tolerance: float = _SUM_TOLERANCE) -> Tensor:
    """Return probabilities [..., K] as float32 or float64. Values are checked on the CPU only."""
    weights = as_tensor(name, weights)
    if weights.ndim == 0 or weights.shape[-1] == 0:
        raise ValueError(f"{name} must have shape [..., K], got {list(weights.shape)}")
    is_half = weights.dtype in (torch.float16, torch.bfloat16)
    if is_half:
        tolerance = torch.finfo(weights.dtype).eps
    if weights.dtype not in (torch.float32, torch.float64):
        weights = weights.float()
    if is_readable(weights) and weights.numel():
        lowest, total = _lowest_entry_and_worst_total(weights)
        if lowest < 0:
            raise ValueError(f"{name} must be non-negative, got an entry of {lowest:g}")
        if not abs(total - 1) <= tolerance:
            raise ValueError(f"{name} must sum to 1, got {total:.7g}: divide it by its sum")
    return weights / weights.sum(-1, keepdim=True) if is_half else weights


def check_own_prior(prior: Tensor) -> Tensor:
    """Return a copy of a module's prior, checked even if that means waiting for its device."""
    prior = prior.detach()
    checked = check_distribution("prior", prior if prior.is_meta else prior.cpu())
    return checked.to(prior.device, copy=True)


def _lowest_entry_and_worst_total(weights: Tensor) -> tuple[float, float]:
    """Return the least entry, and the sum of the row that is furthest from 1."""
    if weights.ndim == 1:  # A list is several times faster than torch at this size.
        values = weights.tolist()
        return min(values), sum(values)
    weights = weights.detach()
    low, high = map(float, torch.aminmax(weights.sum(-1)))
    return float(weights.amin()), low if 1 - low > high - 1 else high


def check_prior_shape(prior: Tensor, sizes: Tensor) -> None:
    """Raise unless the prior has an entry for each candidate, and broadcasts to the sizes."""
    fits = prior.ndim <= sizes.ndim and prior.shape[-1] == sizes.shape[-1]
    if fits and prior.ndim > 1:
        aligned = zip(prior.shape, sizes.shape[-prior.ndim :], strict=True)
        fits = all(mine == theirs or mine == 1 for mine, theirs in aligned)
    if not fits:
        raise ValueError(
            f"prior must have length {sizes.shape[-1]}, one entry per candidate, and broadcast to "
            f"sizes of shape {list(sizes.shape)}, got shape {list(prior.shape)}"
        )


def check_prior(prior: TensorLike | None, sizes: Tensor) -> Tensor | None:
    """Return a prior that broadcasts to `sizes`, on their device."""
    if prior is None:
        return None
    prior = check_distribution("prior", prior)
    check_prior_shape(prior, sizes)
    return moved_to(prior, sizes.device)
