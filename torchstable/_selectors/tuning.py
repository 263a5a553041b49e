"""Choose one eta and one tau for all points, from the sizes at some auxiliary points."""

import math

import torch
from torch import Tensor

from torchstable._core.checks import check_levels
from torchstable._core.inputs import TensorLike, check_prior_names, check_sizes
from torchstable._kernels.selection.contract import rank_keys
from torchstable._selectors.programs import MinSE
from torchstable._selectors.stability import scale_of


def tune_minse(
    sizes: TensorLike, *, alpha: float, base_alpha: float, prior: TensorLike | None = None
) -> MinSE:
    """Return the MinSE of least mean size among those that keep `alpha`.

    It chooses one eta and one tau with `base_alpha * e^eta + tau <= alpha`. Unlike AdaMinSE, which
    chooses them at each point, the result keeps `alpha` with any prior.

    Args:
        sizes: The candidates' sizes at auxiliary points, of shape [..., K]. These points need no
            labels, but must not be the ones that the selector will later choose for. Avoiding an
            infinite size counts for more than any finite gain.
        alpha: The miscoverage to keep after selection, strictly between 0 and 1.
        base_alpha: The miscoverage of each candidate, above 0 and at most `alpha`.
        prior: Probabilities of shape [K], which all points share. None means uniform.

    Returns:
        A `MinSE` with the chosen `eta` and `tau`, and with `prior`.

    Raises:
        ValueError: If `sizes` holds no point, if a level is out of range, or if the prior is not
            K probabilities that sum to 1.
        TypeError: If an argument does not hold real numbers.

    >>> sizes = torch.tensor([[1.0, 2.0, 3.0], [2.0, 1.0, 3.0]])
    >>> ts.tune_minse(sizes, alpha=0.1, base_alpha=0.05)
    MinSE(eta=0.693..., tau=0.0)
    """
    alpha, base_alpha = check_levels(alpha, base_alpha)
    check_prior_names(prior, sizes)
    sizes = check_sizes(sizes).detach()
    if sizes.numel() == 0:
        raise ValueError(f"sizes must hold at least one point, got shape {list(sizes.shape)}")
    checked_prior = MinSE(0.0, prior=prior)._prior_for(sizes)
    rows = sizes.cpu().reshape(-1, sizes.shape[-1])
    gaps, mass = _gaps_and_mass(rows, checked_prior)
    eta = math.log(_best_scale(gaps, mass - base_alpha, alpha, alpha / base_alpha))
    while base_alpha * scale_of(eta) > alpha:  # Rounding must not overshoot the promise.
        eta = max(0.0, eta - math.ulp(max(1.0, eta)))
    unspent = alpha - base_alpha * scale_of(eta)
    tau = math.nextafter(unspent, 0) if unspent > 1e-12 else 0.0
    return MinSE(eta, tau, prior)


def _gaps_and_mass(sizes: Tensor, prior: Tensor | None) -> tuple[Tensor, Tensor]:
    """Return the gaps between sorted sizes, and the prior mass below each gap."""
    keys, order = rank_keys(sizes).sort(dim=-1, stable=True)
    gaps = keys.double().diff().nan_to_num(0, math.inf)
    # An infinite gap becomes a finite one that outweighs all the others together.
    finite_total = float(gaps.nan_to_num(posinf=0).sum())
    gaps = gaps.nan_to_num(posinf=1e6 * max(finite_total, 1))
    count = sizes.shape[-1]
    weights = gaps.new_full((count,), 1 / count) if prior is None else prior.cpu().double()
    return gaps, weights[order[:, :-1]].cumsum(-1)


def _best_scale(gaps: Tensor, excess: Tensor, alpha: float, largest_scale: float) -> float:
    """Return the scale e^eta, from 1 to `largest_scale`, that gives the least mean size.

    `excess` is the prior mass below each gap, less `base_alpha`. The choice lands above a gap with
    probability (1 - alpha - scale * excess)_+. The sum of the gaps times those probabilities is
    convex and piecewise linear in the scale, so it is least at a kink or at an end of the range.
    """
    # Each term falls at this rate, until the scale passes its kink.
    rates = gaps * excess
    kinks = ((1 - alpha) / excess).where(excess > 0, torch.inf)
    is_inside = (kinks > 1) & (kinks < largest_scale)
    inner_kinks, order = kinks[is_inside].sort()
    scales = torch.cat([kinks.new_ones(1), inner_kinks, kinks.new_full((1,), largest_scale)])

    first_rate = rates[kinks > 1].sum()
    rate_lost = torch.cat([rates.new_zeros(1), rates[is_inside][order].cumsum(0)])
    falling_pieces = int((first_rate - rate_lost >= 0).sum())
    return float(scales[falling_pieces])
