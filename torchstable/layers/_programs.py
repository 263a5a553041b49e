"""The MinSE and AdaMinSE layers."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import check_count, check_level, check_levels, check_number
from torchstable._core.inputs import TensorLike, check_distribution
from torchstable._core.modes import is_readable
from torchstable._core.warn import warn
from torchstable._kernels import selection
from torchstable._kernels.smoothed.contract import LARGEST_FACTOR, Program
from torchstable._selectors.stability import (
    Stability,
    adaminse_stability,
    base_alpha_for,
    bound_after_selection,
    scale_of,
)
from torchstable.layers._base import SelectionLayer


class MinSELayer(SelectionLayer):
    """MinSE with a gradient. Each row solves this program::

        minimise p . sizes + smoothing / 2 * |p|^2  over the simplex,
        with  sum((p - e^eta * prior)_+) <= tau.

    The constraint is MinSE's, and so is the guarantee: miscoverage is at most
    `base_alpha * e^eta + tau`, at any smoothing and with any prior that all points share.

    Args:
        num_candidates: The number of candidates, K.
        eta: A number of at least 0. A candidate may get up to e^eta times its prior.
        tau: The total probability that may lie above those limits, from 0 to 1.
        smoothing: The weight of the quadratic term, in the units of the sizes. Start near the
            typical gap between sizes. At 0 the program is exact, and its gradient in the sizes is
            zero. You may assign `layer.smoothing` later, to anneal it.
        solver: "native", or "cvxpylayers", which is thousands of times slower.
        prior: Probabilities of shape [K], which all points share. None means uniform.
        learn_prior: If True, the prior is a parameter that starts at `prior` and stays on the
            simplex. Train it on points other than the calibration points.
        backend: For "cvxpylayers" only, the `solver` argument of `CvxpyLayer`, such as "MOREAU".
            None means diffcp, on the CPU.
        solver_args: For "cvxpylayers" only, settings that are passed on to `CvxpyLayer`.

    Raises:
        ValueError: If a setting is out of range, if the prior is not K probabilities that sum to 1,
            if a learned prior starts with a zero, or if the native solver is given `backend` or
            `solver_args`.

    >>> layer = ts.layers.MinSELayer(3, eta=math.log(1.5), smoothing=2.0)
    >>> sizes = torch.tensor([1.0, 3.0, 3.5], requires_grad=True)
    >>> probabilities = layer(sizes)
    >>> probabilities.detach()
    tensor([0.5000, 0.3750, 0.1250])
    >>> torch.autograd.grad(probabilities[1], sizes)[0].tolist()
    [0.0, -0.25, 0.25]
    """

    def __init__(
        self,
        num_candidates: int,
        *,
        eta: float,
        tau: float = 0.0,
        smoothing: float,
        solver: str = "native",
        prior: TensorLike | None = None,
        learn_prior: bool = False,
        backend: Any = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(num_candidates, prior, smoothing, solver, backend, solver_args)
        self.eta = check_number("eta", eta, 0)
        self.tau = check_number("tau", tau, 0, 1)
        if learn_prior:
            self._learn_prior(min_prior=0.0)

    def stability(self, num_candidates: int) -> Stability:
        self._check_before_a_bound(num_candidates)
        return Stability(scale_of(self.eta), self.tau)

    def _program(self, prior_floor: float) -> Program:
        scale = min(scale_of(self.eta), LARGEST_FACTOR)
        return Program(scale, tau=self.tau, price=0.0, smoothing=self.smoothing)

    def _solve_exactly(self, sizes: Tensor, prior: Tensor | None, *noise: Tensor) -> Tensor:
        operator = selection.minse_sample if noise else selection.minse
        return selection.over_rows(operator, sizes, prior, *noise, scale_of(self.eta), self.tau)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"eta": self.eta, "tau": self.tau}


class AdaMinSELayer(SelectionLayer):
    """AdaMinSE with a gradient. Each row solves this program::

        minimise p . sizes + smoothing / 2 * |p|^2  over the simplex and c >= 1,
        with  sum((p - c * prior)_+) + c * base_alpha <= alpha.

    Miscoverage is at most `alpha` only if no entry of the prior is below `base_alpha`. Otherwise
    the layer warns once, and `miscoverage_bound` gives the true bound.

    Args:
        num_candidates: The number of candidates, K.
        alpha: The miscoverage to aim at after selection, strictly between 0 and 1.
        base_alpha: The miscoverage of each candidate, above 0 and at most `alpha`.
        smoothing: The weight of the quadratic term, in the units of the sizes. Start near the
            typical gap between sizes. At 0 the program is exact, and its gradient in the sizes is
            zero. You may assign `layer.smoothing` later, to anneal it.
        solver: "native", or "cvxpylayers", which is thousands of times slower.
        prior: Probabilities of shape [K], which all points share. None means uniform.
        learn_prior: If True, the prior is a parameter that starts at `prior` and stays on the
            simplex. Train it on points other than the calibration points.
        min_prior: The least that an entry of a learned prior can be. The default is `base_alpha`,
            so that training keeps `alpha`. If the prior does not start above that, it is 0.
        backend: For "cvxpylayers" only, the `solver` argument of `CvxpyLayer`, such as "MOREAU".
            None means diffcp, on the CPU.
        solver_args: For "cvxpylayers" only, settings that are passed on to `CvxpyLayer`.

    Raises:
        ValueError: If a setting is out of range, if the prior is not K probabilities that sum to 1,
            if a learned prior does not start above `min_prior`, if `min_prior` comes without
            `learn_prior`, or if the native solver is given `backend` or `solver_args`.

    >>> layer = ts.layers.AdaMinSELayer(4, alpha=0.1, base_alpha=0.05, smoothing=0.1)
    >>> layer(torch.tensor([3.0, 1.0, 2.0, 4.0]))
    tensor([0.0000, 0.5000, 0.5000, 0.0000])
    >>> layer.miscoverage_bound(0.05, 4)
    0.1
    >>> round(layer.miscoverage_bound(0.05, 4, prior=[0.01, 0.33, 0.33, 0.33]), 3)
    0.14
    """

    def __init__(
        self,
        num_candidates: int,
        *,
        alpha: float,
        base_alpha: float,
        smoothing: float,
        solver: str = "native",
        prior: TensorLike | None = None,
        learn_prior: bool = False,
        min_prior: float | None = None,
        backend: Any = None,
        solver_args: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(num_candidates, prior, smoothing, solver, backend, solver_args)
        self.alpha, self.base_alpha = check_levels(alpha, base_alpha)
        # The layer warns once about its own prior (True), and once about a call's prior (False).
        self._warned_about: set[bool] = set()
        lowest = self._prior_floor
        if learn_prior:
            if min_prior is None:
                starts_above_base_alpha = lowest > self.base_alpha * (1 + 1e-6)
                min_prior = self.base_alpha if starts_above_base_alpha else 0.0
            self._learn_prior(min_prior)
        elif min_prior is not None:
            raise ValueError(f"min_prior={min_prior} bounds a learned prior: set learn_prior=True")
        self._warn_once(lowest, is_own_prior=True)

    def stability(self, num_candidates: int, *, prior: TensorLike | None = None) -> Stability:
        """Return how far this layer can move away from its prior, on any row of sizes.

        Args:
            num_candidates: The number of candidates, K.
            prior: The prior that you pass when calling the layer, of shape [K] or [..., K]. None
                means the layer's own prior, as it is now.

        Returns:
            The named tuple `(scale, tau)`. `scale` is `alpha / base_alpha`, and `tau` is 0 unless
            an entry of the prior is below `base_alpha`.

        Raises:
            ValueError: If the layer was built for another number of candidates, or if the prior is
                not K probabilities that sum to 1.
        """
        self._check_before_a_bound(num_candidates)
        lowest = self._lowest_prior()
        if prior is not None:
            prior = check_distribution("prior", prior).detach()
            if prior.shape[-1] != num_candidates:
                raise ValueError(
                    f"prior must have length {num_candidates}, got shape {list(prior.shape)}"
                )
            lowest = float(prior.amin())
        return adaminse_stability(self.alpha, self.base_alpha, lowest)

    def miscoverage_bound(
        self, base_alpha: float, num_candidates: int, *, prior: TensorLike | None = None
    ) -> float:
        """Return an upper bound on the miscoverage of the chosen set.

        Args:
            base_alpha: The most that each candidate misses, strictly between 0 and 1.
            num_candidates: The number of candidates, K.
            prior: The prior that you pass when calling the layer, of shape [K] or [..., K]. None
                means the layer's own prior, as it is now.

        Returns:
            `base_alpha * scale + tau` with the values from `stability`, or 1 if that is larger.

        Raises:
            ValueError: If `base_alpha` is out of range, if the layer was built for another number
                of candidates, or if the prior is not K probabilities that sum to 1.
        """
        base_alpha = check_level("base_alpha", base_alpha)
        stability = self.stability(check_count("num_candidates", num_candidates), prior=prior)
        return bound_after_selection(stability, base_alpha)

    def required_base_alpha(
        self, alpha: float, num_candidates: int, *, prior: TensorLike | None = None
    ) -> float:
        """Return the miscoverage at which to build the candidates, to keep `alpha` after selection.

        Args:
            alpha: The most that the chosen set may miss, strictly between 0 and 1.
            num_candidates: The number of candidates, K.
            prior: The prior that you pass when calling the layer, of shape [K] or [..., K]. None
                means the layer's own prior, as it is now.

        Returns:
            `(alpha - tau) / scale` with the values from `stability`, rounded down.

        Raises:
            ValueError: If `alpha` is out of range or cannot be met, if the layer was built for
                another number of candidates, or if the prior is not K probabilities that sum to 1.
        """
        alpha = check_level("alpha", alpha)
        stability = self.stability(check_count("num_candidates", num_candidates), prior=prior)
        return base_alpha_for(stability, alpha, type(self).__name__)

    def _program(self, prior_floor: float) -> Program:
        scale = min(self.alpha / self.base_alpha, LARGEST_FACTOR)
        # With no entry below base_alpha, the largest c is always best and needs no search.
        price = self.base_alpha if prior_floor < self.base_alpha else 0.0
        return Program(scale, tau=0.0, price=price, smoothing=self.smoothing)

    def _solve_exactly(self, sizes: Tensor, prior: Tensor | None, *noise: Tensor) -> Tensor:
        operator = selection.adaminse_sample if noise else selection.adaminse
        return selection.over_rows(operator, sizes, prior, *noise, self.alpha, self.base_alpha)

    def _warn_if_prior_is_low(self, prior: Tensor | None, is_own_prior: bool) -> None:
        if torch.compiler.is_compiling() or is_own_prior in self._warned_about:
            return
        if is_own_prior and self.prior_logits is None:
            self._warn_once(self._prior_floor, is_own_prior)
        elif prior is not None and prior.numel() and is_readable(prior):
            self._warn_once(float(prior.detach().amin()), is_own_prior)

    def _stop_warning(self) -> None:
        self._warned_about.add(True)

    def _warn_once(self, lowest_prior: float, is_own_prior: bool) -> None:
        excess = adaminse_stability(self.alpha, self.base_alpha, lowest_prior).tau
        if excess > 1e-6 * self.alpha:
            whose = "its" if is_own_prior else "the call's"
            option = "" if is_own_prior else ", prior=prior"
            warn(
                f"AdaMinSELayer may miss more often than alpha={self.alpha}, because {whose} prior "
                f"has an entry of {lowest_prior:.3g}, below base_alpha={self.base_alpha}. The true "
                f"bound is miscoverage_bound(base_alpha, K{option}), now "
                f"{self.alpha + excess:.4g}. MinSELayer keeps its bound with any prior."
            )
            self._warned_about.add(is_own_prior)

    def _arguments(self) -> dict[str, Any]:
        min_prior = None if self.prior_logits is None else self._prior_floor
        return super()._arguments() | {"min_prior": min_prior}

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"alpha": self.alpha, "base_alpha": self.base_alpha}
