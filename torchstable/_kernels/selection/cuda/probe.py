"""The small fixed input that checks a variant of the selection kernel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstable._kernels.probe.trust import Probe
from torchstable._kernels.selection.cuda.variants import SelectionVariant, block_of, is_dense

# MinSE's levels and AdaMinSE's. With small whole sizes and priors in 256ths, this base_alpha keeps
# clear of the ties at which rounding could choose another optimum, and so fail a sound kernel.
_LEVELS = {False: (1.3, 0.07), True: (0.43, 195 / 1024)}
_PRIOR_PARTS = 256


def hard_rows(rows: int, count: int, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Return sizes with ties and, if the dtype has them, NaN and inf; and priors with zeros."""
    random = np.random.default_rng(0)
    values = [*range(8), np.nan, np.inf] if dtype.is_floating_point else [*range(8)]
    sizes = random.choice(values, (rows, count))
    parts = random.multinomial(_PRIOR_PARTS, random.dirichlet(np.full(count, 0.3), rows))
    return torch.from_numpy(sizes).to(dtype), torch.from_numpy(parts / _PRIOR_PARTS)


def probe_of(is_adaptive: bool) -> Probe:
    def example(variant: SelectionVariant, device: torch.device) -> tuple[Any, ...]:
        rows = block_of(variant)[0] + 7  # A full block, and part of another.
        sizes, prior = hard_rows(rows, variant.candidates, variant.sizes)
        sizes, prior = sizes.to(device), prior[0] if variant.is_dense else prior
        noise = torch.from_numpy(np.random.default_rng(1).uniform(0, 0.99, rows))
        return (
            sizes if variant.is_dense else sizes.repeat(1, 2)[:, : variant.candidates],
            prior.to(device, variant.prior) if variant.prior else None,
            *([noise.to(device, variant.noise)] if variant.noise else []),
            *_LEVELS[is_adaptive],
        )

    return Probe(SelectionVariant.of, example, _agrees, is_dense)


def _agrees(
    result: Tensor,
    reference: Callable[..., Tensor],
    sizes: Tensor,
    prior: Tensor | None,
    *rest: Any,
) -> bool:
    tolerance = 1e-12 if sizes.dtype == torch.float64 else 1e-5
    if result.is_floating_point():
        return torch.allclose(result, reference(sizes, prior, *rest), rtol=0, atol=tolerance)
    # Noise within rounding of a boundary may fall on either side.
    noise, *levels = rest
    below, above = (
        reference(sizes, prior, noise.double() + shift, *levels)
        for shift in (-tolerance, tolerance)
    )
    return bool(((result == below) | (result == above)).all())
