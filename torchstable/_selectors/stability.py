"""What stability guarantees, as arithmetic on floats."""

import math
from typing import NamedTuple

from torchstable._core.warn import warn


class Stability(NamedTuple):
    """How far a selector can move away from its prior.

    On every row, the probabilities p satisfy `sum((p - scale * prior).clamp(min=0)) <= tau`.

    Attributes:
        scale: The factor by which a candidate's probability may exceed its prior. It is e^eta.
        tau: The total probability that may lie above those limits.
    """

    scale: float
    tau: float


def bound_after_selection(stability: Stability, base_alpha: float) -> float:
    """Return the bound on miscoverage after a stable choice among candidates at `base_alpha`."""
    scale, tau = stability
    return min(1.0, base_alpha * scale + tau)


def base_alpha_for(stability: Stability, alpha: float, selector_name: str) -> float:
    """Return the largest `base_alpha` whose bound after selection is at most `alpha`."""
    scale, tau = stability
    base_alpha = (alpha - tau) / scale
    if not base_alpha > 0:
        raise ValueError(
            f"alpha={alpha} cannot be met: {selector_name} may miss with probability "
            f"{scale:.4g} * base_alpha + {tau:.4g}. Raise alpha, or use MinSE with a finite "
            "eta and a tau below alpha"
        )
    while base_alpha * scale + tau > alpha:  # Rounding must not overshoot the promise.
        base_alpha -= max(math.ulp(base_alpha), math.ulp(alpha) / scale)
    return base_alpha


def scale_of(eta: float) -> float:
    """Return e^eta, or infinity where that would overflow."""
    return math.exp(eta) if eta < 709 else math.inf


def adaminse_stability(alpha: float, base_alpha: float, lowest_prior: float) -> Stability:
    """Return what holds when each point picks its own (eta, tau). docs/guarantees.md proves it."""
    shortfall = max(0, 1 - lowest_prior / base_alpha)
    return Stability(scale=alpha / base_alpha, tau=(alpha - base_alpha) * shortfall)


def warn_if_above_alpha(alpha: float, base_alpha: float, lowest_prior: float) -> bool:
    """Warn, and return True, if this prior makes AdaMinSE's bound exceed `alpha`."""
    is_above = adaminse_stability(alpha, base_alpha, lowest_prior).tau > 1e-6 * alpha
    if is_above:
        warn(
            f"AdaMinSE may miss more often than alpha={alpha}, because a candidate's prior is "
            f"below base_alpha={base_alpha}. AdaMinSE.miscoverage_bound gives the true bound; "
            "tune_minse gives a selector that keeps alpha."
        )
    return is_above
