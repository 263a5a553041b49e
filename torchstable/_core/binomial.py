"""Promises for the calibration in hand, and not on average over calibrations.

Each function returns how many of a cell's m examples may be missed, if the true miss rate is to be
at most alpha with probability 1 - delta. That is -1 if even none would be too many.
docs/guarantees.md has the proofs.
"""

import math

import torch
from torch import Tensor


def misses_of_one_score(examples: int, alpha: float, delta: float) -> int:
    return misses_among_candidates(examples, alpha, delta, candidates=1)


def misses_among_candidates(examples: int, alpha: float, delta: float, candidates: int) -> int:
    """Return the largest e with C(e + K - 1, e) * P(Binomial(m, alpha) < e + K) <= delta."""
    log_tails = _log_binomial_tails(examples, alpha)[candidates - 1 :]
    misses = torch.arange(len(log_tails), dtype=torch.float64, device="cpu")
    log_ways = (misses + candidates).lgamma() - (misses + 1).lgamma() - math.lgamma(candidates)
    return int((log_ways + log_tails <= math.log(delta)).sum()) - 1


def missed_shares(examples: int, alpha: float, delta: float) -> float:
    """Return the largest sum of missed shares that Hoeffding's bound or Bentkus's allows."""
    from scipy import optimize, special  # SciPy is slow to import, and seldom needed.

    def spare_evidence(rate: float) -> float:
        divergence = special.rel_entr(rate, alpha) + special.rel_entr(1 - rate, 1 - alpha)
        return examples * divergence + math.log(delta)

    if spare_evidence(0) < 0:
        return -1.0
    by_hoeffding = examples * optimize.brentq(spare_evidence, 0, alpha)
    return max(by_hoeffding, misses_of_one_score(examples, alpha, delta / math.e))


def _log_binomial_tails(trials: int, chance: float) -> Tensor:
    """Return log P(Binomial(trials, chance) <= e) from e = 0, up to where that is all but 1.

    With many candidates these are far too small for SciPy's, which are not worked out in logs.
    """
    mean = trials * chance
    last = min(trials - 1, math.ceil(mean + 10 * math.sqrt(mean) + 10))
    hits = torch.arange(last + 1, dtype=torch.float64, device="cpu")
    log_ways = math.lgamma(trials + 1) - (hits + 1).lgamma() - (trials - hits + 1).lgamma()
    log_terms = log_ways + hits * math.log(chance) + (trials - hits) * math.log1p(-chance)
    return log_terms.logcumsumexp(0)
