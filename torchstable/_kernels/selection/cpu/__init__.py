"""Describe the job of each selection kernel."""

import torch

from torchstable._kernels.selection.contract import MOST_PAIRWISE
from torchstable._kernels.selection.cpu.bisection import bisection
from torchstable._kernels.selection.cpu.keys import Program
from torchstable._kernels.selection.cpu.pairwise import pairwise
from torchstable._kernels.vector.launch import Job, vector_planner
from torchstable._kernels.vector.layouts import Slot, result_slot
from torchstable._kernels.vector.tiles import LANES


def _job(
    kind: str, sizes: Slot, prior: Slot | None, noise: Slot | None, levels: tuple[float, float]
) -> Job:
    rows, count = sizes.shape
    if prior is not None and prior.shape not in ((count,), sizes.shape):
        raise ValueError(
            f"prior must have shape [K] or {list(sizes.shape)}, got {list(prior.shape)}"
        )
    if noise is not None and noise.shape != (rows,):
        raise ValueError(f"noise must have shape [{rows}], got {list(noise.shape)}")
    real = torch.float64 if sizes.dtype == torch.float64 else torch.float32
    key = real if sizes.dtype.is_floating_point or sizes.dtype.itemsize <= 2 else torch.int64
    is_drawn = noise is not None
    result = result_slot(torch.int64, (rows,)) if is_drawn else result_slot(real, (rows,), count)
    is_shared_prior = prior is None or len(prior.shape) == 1
    arguments = (
        sizes.per_point(),
        prior and prior.per_point(len(prior.shape) - 1),
        noise and noise.per_point(),
        Program(kind, (float(levels[0]), float(levels[1])), key, is_shared_prior),
    )
    if count <= MOST_PAIRWISE:
        return Job(pairwise, arguments, (result,), lanes=2 * LANES, cost=count)
    return Job(bisection, arguments, (result,), lanes=1, cost=count)


@vector_planner
def minse(sizes: Slot, prior: Slot | None, scale: float, tau: float) -> Job:
    return _job("minse", sizes, prior, None, (scale, tau))


@vector_planner
def adaminse(sizes: Slot, prior: Slot | None, alpha: float, base_alpha: float) -> Job:
    return _job("adaminse", sizes, prior, None, (alpha, base_alpha))


@vector_planner
def minse_sample(sizes: Slot, prior: Slot | None, noise: Slot, scale: float, tau: float) -> Job:
    return _job("minse", sizes, prior, noise, (scale, tau))


@vector_planner
def adaminse_sample(
    sizes: Slot, prior: Slot | None, noise: Slot, alpha: float, base_alpha: float
) -> Job:
    return _job("adaminse", sizes, prior, noise, (alpha, base_alpha))
