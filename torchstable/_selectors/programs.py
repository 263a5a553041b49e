"""The selectors of least expected size: MinSE, AdaMinSE and Smallest."""

from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import check_levels, check_number
from torchstable._core.devices import resident
from torchstable._core.inputs import (
    TensorLike,
    as_tensor,
    check_own_prior,
    check_prior,
    check_prior_names,
    check_prior_shape,
    check_sizes,
)
from torchstable._core.modes import is_readable
from torchstable._core.names import axes_of
from torchstable._kernels import selection
from torchstable._kernels.dispatch.registration import Operator
from torchstable._kernels.rules.contract import ADAMINSE, MINSE, SMALLEST, Method
from torchstable._kernels.selection.contract import MOST_PAIRWISE
from torchstable._selectors.base import Selector
from torchstable._selectors.stability import (
    Stability,
    adaminse_stability,
    scale_of,
    warn_if_above_alpha,
)


def minse(
    sizes: TensorLike, *, eta: float, tau: float = 0.0, prior: TensorLike | None = None
) -> Tensor:
    """Return the probabilities of least expected size among all (eta, tau)-stable ones.

    Each row solves this program, in closed form::

        minimise p . sizes  over the simplex,  with  sum((p - e^eta * prior)_+) <= tau.

    If each candidate misses with probability at most `base_alpha`, one drawn from p misses with
    probability at most `base_alpha * e^eta + tau`.

    Args:
        sizes: The candidates' sizes, of shape [..., K]. Ties go to the lower index, and NaN and
            +inf rank last.
        eta: A number of at least 0. A candidate may get up to e^eta times its prior.
        tau: Extra probability for the smallest candidate, from 0 to 1.
        prior: Probabilities of shape [K], or [..., K] for streams or groups. None means uniform.
            **A prior that depends on the point voids the guarantee.**

    Returns:
        Probabilities of shape [..., K]. They are float64 for float64 sizes, and float32 otherwise.

    Raises:
        ValueError: If `eta` or `tau` is out of range, if a shape is wrong, or if the prior has a
            negative entry or does not sum to 1. Its values are checked only on the CPU.
        TypeError: If an argument does not hold real numbers.

    >>> ts.minse(torch.tensor([3.0, 1.0, 2.0, 4.0]), eta=math.log(2), tau=0.1)
    tensor([0.0000, 0.6000, 0.4000, 0.0000])
    """
    scale = scale_of(check_number("eta", eta, 0))
    tau = check_number("tau", tau, 0, 1)
    check_prior_names(prior, sizes)
    sizes = check_sizes(sizes)
    return selection.over_rows(selection.minse, sizes, check_prior(prior, sizes), scale, tau)


def adaminse(
    sizes: TensorLike, *, alpha: float, base_alpha: float, prior: TensorLike | None = None
) -> Tensor:
    """Return the probabilities of `minse` at each row's best eta and tau.

    Each row takes the pair of least expected size with `base_alpha * e^eta + tau <= alpha`.

    Miscoverage is at most `alpha` only if no entry of the prior is below `base_alpha`. Otherwise
    this function warns. `AdaMinSE.miscoverage_bound` then gives the true bound, and `tune_minse`
    gives a selector that keeps `alpha`.

    Args:
        sizes: The candidates' sizes, of shape [..., K]. Ties go to the lower index, and NaN and
            +inf rank last.
        alpha: The miscoverage to aim at after selection, strictly between 0 and 1.
        base_alpha: The miscoverage of each candidate, above 0 and at most `alpha`.
        prior: Probabilities of shape [K], or [..., K] for streams or groups. None means uniform.
            **A prior that depends on the point voids the guarantee.**

    Returns:
        Probabilities of shape [..., K]. They are float64 for float64 sizes, and float32 otherwise.

    Raises:
        ValueError: If a level is out of range, if a shape is wrong, or if the prior has a negative
            entry or does not sum to 1. Its values are checked only on the CPU.
        TypeError: If an argument does not hold real numbers.

    >>> ts.adaminse(torch.tensor([3.0, 1.0, 2.0, 4.0]), alpha=0.1, base_alpha=0.05)
    tensor([0.0000, 0.5000, 0.5000, 0.0000])
    """
    alpha, base_alpha = check_levels(alpha, base_alpha)
    check_prior_names(prior, sizes)
    sizes = check_sizes(sizes)
    prior = check_prior(prior, sizes)
    if prior is None:
        if not torch.compiler.is_compiling():
            warn_if_above_alpha(alpha, base_alpha, 1 / sizes.shape[-1])
    elif is_readable(prior) and prior.numel():
        warn_if_above_alpha(alpha, base_alpha, float(prior.detach().amin()))
    return selection.over_rows(selection.adaminse, sizes, prior, alpha, base_alpha)


class _PriorSelector(Selector):
    """A selector with one prior for all points, checked once and kept as a buffer."""

    prior: Tensor | None

    def __init__(self, prior: TensorLike | None) -> None:
        super().__init__()
        if prior is not None:
            self._prior_names = axes_of("prior", prior, ["models"])
            prior = as_tensor("prior", prior).detach()
            if prior.ndim != 1:
                raise ValueError(
                    f"prior must have shape [K], got {list(prior.shape)}: "
                    "the functions minse and adaminse take a batched prior"
                )
            prior = check_own_prior(prior)
        self.register_buffer("prior", prior)

    def _prior_for(self, sizes: Tensor) -> Tensor | None:
        """Return the prior on the device of `sizes`, after checking that its length fits."""
        prior = self._prior_on(sizes.device)
        if prior is not None:
            check_prior_shape(prior, sizes)
        return prior

    def _prior_on(self, device: torch.device) -> Tensor | None:
        prior = self._buffers["prior"]
        return None if prior is None else resident(prior, device)

    def _fits_a_kernel(self, num_candidates: int) -> bool:
        """Whether a kernel can make the draw in place of this object.

        It cannot for a subclass, which may draw in its own way. Nor can it for a prior of the wrong
        length, which must go through the checks and raise.
        """
        prior = self._buffers["prior"]
        return (
            type(self) in (MinSE, AdaMinSE)
            and num_candidates <= MOST_PAIRWISE
            and (prior is None or prior.shape[0] == num_candidates)
        )

    def _check_header(self, state_dict: dict[str, Any], prefix: str) -> None:
        super()._check_header(state_dict, prefix)
        if prefix + "prior" in state_dict:
            check_own_prior(state_dict[prefix + "prior"])

    def _check_length(self, num_candidates: int) -> None:
        if self.prior is not None and len(self.prior) != num_candidates:
            raise ValueError(
                f"num_candidates must be {len(self.prior)}, the length of the prior, "
                f"got {num_candidates}"
            )


class MinSE(_PriorSelector):
    """The selector of least expected size among all (eta, tau)-stable ones.

    If each candidate misses with probability at most `base_alpha`, the chosen one misses with
    probability at most `base_alpha * e^eta + tau`. The function `minse` states the program.

    Args:
        eta: A number of at least 0. A candidate may get up to e^eta times its prior.
        tau: Extra probability for the smallest candidate, from 0 to 1.
        prior: Probabilities of shape [K], which all points share. None means uniform, for any K.

    Raises:
        ValueError: If `eta` or `tau` is out of range, or if the prior has the wrong shape, has a
            negative entry or does not sum to 1.
        TypeError: If an argument does not hold real numbers.

    >>> selector = ts.MinSE(eta=math.log(2))
    >>> selector.required_base_alpha(alpha=0.1, num_candidates=4)
    0.05
    >>> selector.sample(torch.tensor([[3.0, 1.0, 2.0, 4.0]]), noise=torch.tensor([0.7]))
    tensor([2])
    """

    def __init__(self, eta: float, tau: float = 0.0, prior: TensorLike | None = None) -> None:
        super().__init__(prior)
        self.eta = check_number("eta", eta, 0)
        self.tau = check_number("tau", tau, 0, 1)

    def forward(self, sizes: TensorLike) -> Tensor:
        return self._run(selection.minse, self._check_sizes(sizes))

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        return self._run(selection.minse_sample, sizes, noise)

    def _run(self, operator: Operator, sizes: Tensor, *noise: Tensor) -> Tensor:
        prior = self._prior_for(sizes)
        return selection.over_rows(operator, sizes, prior, *noise, scale_of(self.eta), self.tau)

    def _method(self, num_candidates: int) -> Method | None:
        if not self._fits_a_kernel(num_candidates):
            return None
        return Method(MINSE, first_level=scale_of(self.eta), second_level=self.tau)

    def stability(self, num_candidates: int) -> Stability:
        self._check_length(num_candidates)
        return Stability(scale_of(self.eta), self.tau)

    def _settings(self) -> dict[str, Any]:
        return {"eta": self.eta, "tau": self.tau}


class AdaMinSE(_PriorSelector):
    """MinSE at each point's best eta and tau. The function `adaminse` states the program.

    Miscoverage is at most `alpha` only if no entry of the prior is below `base_alpha`. Otherwise
    the selector warns once, and `miscoverage_bound` gives the true bound.

    Args:
        alpha: The miscoverage to aim at after selection, strictly between 0 and 1.
        base_alpha: The miscoverage of each candidate, above 0 and at most `alpha`.
        prior: Probabilities of shape [K], which all points share. None means uniform, for any K.

    Raises:
        ValueError: If a level is out of range, or if the prior has the wrong shape, has a negative
            entry or does not sum to 1.
        TypeError: If an argument does not hold real numbers.

    >>> selector = ts.AdaMinSE(alpha=0.1, base_alpha=0.05)
    >>> [round(selector.miscoverage_bound(0.05, count), 3) for count in (20, 100)]
    [0.1, 0.14]
    """

    _derived = (*Selector._derived, "_has_warned")

    def __init__(self, alpha: float, base_alpha: float, prior: TensorLike | None = None) -> None:
        super().__init__(prior)
        self.alpha, self.base_alpha = check_levels(alpha, base_alpha)
        self._has_warned = False
        self._warn_if_prior_is_low()

    def forward(self, sizes: TensorLike) -> Tensor:
        return self._run(selection.adaminse, self._check_sizes(sizes))

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        return self._run(selection.adaminse_sample, sizes, noise)

    def _run(self, operator: Operator, sizes: Tensor, *noise: Tensor) -> Tensor:
        prior = self._prior_for(sizes)
        self._warn_if_uniform_prior_is_low(sizes.shape[-1])
        return selection.over_rows(operator, sizes, prior, *noise, self.alpha, self.base_alpha)

    def _method(self, num_candidates: int) -> Method | None:
        if not self._fits_a_kernel(num_candidates):
            return None
        self._warn_if_uniform_prior_is_low(num_candidates)
        return Method(ADAMINSE, first_level=self.alpha, second_level=self.base_alpha)

    def _warn_if_uniform_prior_is_low(self, num_candidates: int) -> None:
        if self._buffers["prior"] is None and not torch.compiler.is_compiling():
            self._warn_once(1 / num_candidates)

    def _stop_warning(self) -> None:
        self._has_warned = True

    def _warn_once(self, lowest_prior: float) -> None:
        if not self._has_warned and warn_if_above_alpha(self.alpha, self.base_alpha, lowest_prior):
            self._has_warned = True

    def stability(self, num_candidates: int) -> Stability:
        self._check_length(num_candidates)
        lowest = 1 / num_candidates if self.prior is None else float(self.prior.min())
        return adaminse_stability(self.alpha, self.base_alpha, lowest)

    def _settings(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "base_alpha": self.base_alpha}

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        super()._restore_facts(facts)
        self._warn_if_prior_is_low()

    def _warn_if_prior_is_low(self) -> None:
        if self.prior is not None and not self.prior.is_meta:
            self._warn_once(float(self.prior.min()))


class Smallest(Selector):
    """The selector that always chooses the smallest candidate, and the first of those that tie.

    To keep a miscoverage of alpha, build each of the K candidates at alpha / K. This is
    Bonferroni's correction.

    >>> ts.Smallest().required_base_alpha(alpha=0.1, num_candidates=4)
    0.025
    """

    def forward(self, sizes: TensorLike) -> Tensor:
        # This is MinSE with a scale of 1 and a tau of 1, all of which goes to the smallest.
        return selection.over_rows(selection.minse, check_sizes(sizes), None, 1.0, 1.0)

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        return selection.over_rows(selection.minse_sample, sizes, None, noise, 1.0, 1.0)

    def _method(self, num_candidates: int) -> Method | None:
        return Method(SMALLEST) if type(self) is Smallest else None

    def stability(self, num_candidates: int) -> Stability:
        return Stability(float(num_candidates), 0.0)
