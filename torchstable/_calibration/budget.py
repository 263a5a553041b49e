"""Keep the outputs that calibration holds within a budget, however wide or many they are."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchstable._calibration.rows import Rows
from torchstable._calibration.streams import rows_in_budget
from torchstable._core.distributed import Peers

_SLACK = 1.25  # Thinning copies the rows, so it waits until they exceed the budget by this factor.


def sample_in_budget(parts: Iterable[Rows], peers: Peers) -> list[Rows]:
    """Return all of this rank's rows if those of all ranks fit, and otherwise a uniform sample.

    The sample is the rows whose selector noise is least, so neither batches nor ranks change it.
    Fixing a rule has no other use for that noise.
    """
    kept: list[Rows] = []
    count, most = 0, torch.inf
    for rows in parts:
        _, candidates, width = rows.outputs.shape
        most = rows_in_budget(candidates * width, rows.outputs.itemsize)
        kept.append(rows)
        count += len(rows.targets)
        if count > _SLACK * most:
            _thin(kept, _noise_of(kept).kthvalue(most).values)
            count = most

    counts, limits = zip(*peers.gather((count, most)), strict=True)
    if sum(counts) > min(limits):
        noise = torch.cat(peers.gather(_noise_of(kept)))
        _thin(kept, noise.kthvalue(min(limits)).values)
    return kept


def _noise_of(parts: list[Rows]) -> Tensor:
    noise = [rows.selector_noise().cpu() for rows in parts]
    return torch.cat(noise) if noise else torch.empty(0, dtype=torch.float32, device="cpu")


def _thin(parts: list[Rows], most_noise: Tensor) -> None:
    """Replace the parts one by one, so that no more than one of them is held twice."""
    for number, rows in enumerate(parts):
        is_kept = rows.selector_noise().cpu() <= most_noise
        if not is_kept.all():
            parts[number] = Rows._make(
                None if each is None else each[is_kept.to(each.device)] for each in rows
            )
    parts[:] = [rows for rows in parts if len(rows.targets)]
