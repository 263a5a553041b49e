"""The parts of a probe that both heads share: a rule's inputs, and the verdict."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._core.trees import tree_map_only
from torchstable._kernels.probe.trust import Probe
from torchstable._kernels.rules.checks import Inputs
from torchstable._kernels.rules.contract import ADAMINSE, GIVEN, POOLS, Method
from torchstable._kernels.rules.cuda.variants import HeadVariant, layout_of

DISTINCT = 16  # An example repeats this many points, so that few can lie near a boundary.
_GROUPS = 4


def probe_of(
    check: Callable[..., Any],
    variant_of: Callable[[Any], HeadVariant | None],
    example: Callable[..., tuple[Any, ...]],
    layout: Callable[..., Any] = layout_of,
) -> Probe:
    """Return the probe of the operator whose arguments `check` turns into a call."""
    return Probe(lambda *arguments: variant_of(check(*arguments)), example, _agrees, layout)


def method_of(variant: HeadVariant, power: float = 1.0) -> Method:
    """With whole sizes, these levels keep clear of the ties between AdaMinSE's optima."""
    levels = (0.43, 195 / 1024) if variant.method == ADAMINSE else (1.3, 0.07)
    return Method(variant.method, 3, *levels, power)


def inputs_of(
    variant: HeadVariant,
    device: torch.device,
    outputs: np.ndarray,
    is_contiguous: bool,
    parameters: np.ndarray | None = None,
    classes: Sequence[int] = (),
    points: int | None = None,
) -> Inputs:
    """Build a call around outputs [DISTINCT, K, D]. By default it is a little over one block.

    `is_contiguous` describes the outputs. Parameters default to a gate or to proxies.
    """
    random, dtypes, count = np.random.default_rng(2), variant.dtypes, variant.count
    length = (points or max(variant.points, DISTINCT) + 6) // 2
    order = np.arange(2 * length).reshape((2, length) if variant.point_axes == 2 else -1) % DISTINCT
    is_pool, rows = variant.method in POOLS, () if dtypes.groups is None else (_GROUPS,)
    if parameters is None:
        parameters = random.uniform(0.5, 0.95, 2 * count + 1 if is_pool else count)
    noise, draws = random.uniform(0.01, 0.99, (2, DISTINCT))
    ranked = (-outputs[:, 0]).argsort(kind="stable")[:, :3]
    labels = np.array([random.choice(likeliest) for likeliest in ranked])
    others = Inputs(
        (),
        thresholds=random.uniform(0.3, 0.95, (*rows, 1 if is_pool else count, *classes)),
        groups=order % (_GROUPS if dtypes.group_ids is None else 7),
        group_ids=np.array([1, 2, 5, 127]),
        parameters=parameters,
        prior=random.multinomial(256, np.full(count, 1 / count)) / 256,
        noise=noise[order],
        draws=(draws * count if variant.method == GIVEN else draws)[order],
        labels=labels[order],
    )

    def tensor(is_packed: bool, values: np.ndarray, dtype: torch.dtype | None) -> Tensor | None:
        if dtype is None:
            return None
        packed = torch.empty(values.shape, dtype=dtype).copy_(torch.from_numpy(values)).to(device)
        return packed if is_packed else torch.stack([packed, torch.zeros_like(packed)], -1)[..., 0]

    parts = np.split(outputs[order], len(dtypes.outputs), -2)
    return Inputs(
        list(map(partial(tensor, is_contiguous), parts, dtypes.outputs)),
        *map(
            partial(tensor, variant.is_packed), others.besides_outputs(), dtypes.besides_outputs()
        ),
    )


def _agrees(results: Any, reference: Callable[..., Any], outputs: Any, *others: Any) -> bool:
    """Rounding may decide a point that lies on a boundary, so it may match a nudged call too."""
    parts = outputs if isinstance(outputs, list) else [outputs]
    tolerance = 1e-11 if any(part.dtype == torch.float64 for part in parts) else 2e-5
    found = results if isinstance(results, tuple) else (results,)
    matches = [torch.zeros(each.shape, dtype=torch.bool) for each in found]
    for factor in (1.0, 1 - 1e-5, 1 + 1e-5):
        nudged = tree_map_only(Tensor, lambda x: _times(x, factor), others)  # noqa: B023
        wanted = reference(outputs, *nudged)
        wanted = wanted if isinstance(wanted, tuple) else (wanted,)
        for match, mine, theirs in zip(matches, found, wanted, strict=True):
            match |= mine.double().isclose(theirs.double(), tolerance, tolerance, equal_nan=True)
        if all(match.all() for match in matches):
            return True
    return False


def _times(values: Tensor, factor: float) -> Tensor:
    values = values.contiguous()  # The reference's search would warn of strided group ids.
    return values.double() * factor if values.is_floating_point() and factor != 1 else values
