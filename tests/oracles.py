"""Independent answers, and tolerances that come from sampling error."""

import math

import numpy as np
from scipy.optimize import linprog


def least_expected_size(sizes, prior, *, scale=None, tau=None, alpha=None, base_alpha=None):
    """Solve MinSE (scale, tau) or AdaMinSE (alpha, base_alpha) as a linear program, with HiGHS."""
    count = len(sizes)
    zeros, ones = np.zeros(count), np.ones(count)
    # The variables are p, the slacks, the scale and tau.
    caps = np.c_[np.eye(count), -np.eye(count), -np.asarray(prior), zeros]
    rows, limits = [*caps, np.r_[zeros, ones, 0, -1]], [*zeros, 0]
    if alpha is None:
        budget = [(scale, scale), (tau, tau)]
    else:
        budget = [(1, None), (0, None)]
        rows, limits = [*rows, np.r_[zeros, zeros, base_alpha, 1]], [*limits, alpha]
    solution = linprog(
        np.r_[sizes, zeros, 0, 0],
        A_ub=rows,
        b_ub=limits,
        A_eq=[np.r_[ones, zeros, 0, 0]],
        b_eq=[1],
        bounds=[(0, None)] * (2 * count) + budget,
    )
    assert solution.success
    return solution.fun


def margin(rate, trials):
    """Return four standard errors of an observed rate."""
    return 4 * math.sqrt(rate * (1 - rate) / trials)
