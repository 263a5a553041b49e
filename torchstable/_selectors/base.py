"""The interface that all selectors share."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._core.checks import check_count, check_level
from torchstable._core.inputs import TensorLike, axes_ending_in, check_sizes
from torchstable._core.names import Axes, check_axes, restored_axes, stored_axes
from torchstable._core.noise import NoiseWatch
from torchstable._kernels.rules.contract import Method
from torchstable._selectors.stability import Stability, base_alpha_for, bound_after_selection
from torchstable._state import Stateful


class Selector(Stateful):
    """The base class of selectors, which map the sizes of K candidates to a random choice of one.

    Calling a selector gives each candidate's probability, and `sample` draws from them. To write
    your own, subclass this and define `forward`. Also define `stability` if the selector is
    stable, and `miscoverage_bound` and `required_base_alpha` will follow from it.
    """

    _derived = (*Stateful._derived, "_noise", "_prior_names")

    def __init__(self) -> None:
        super().__init__()
        self._noise = NoiseWatch()
        self._prior_names: Axes = {}  # Those of the candidates, if the prior was labelled.

    def forward(self, sizes: TensorLike) -> Tensor:
        """Return the probability of choosing each candidate. Calling the selector runs this.

        Args:
            sizes: The candidates' sizes, of shape [..., K]. NaN and +inf count as the largest.

        Returns:
            Probabilities of shape [..., K], which sum to 1 over the last axis. They are float64 for
            float64 sizes, and float32 otherwise.

        Raises:
            ValueError: If `sizes` has no candidates, more than the selector can take, or another
                number of them than the selector's prior.
            TypeError: If `sizes` does not hold real numbers.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(sizes)")

    def sample(
        self,
        sizes: TensorLike,
        *,
        generator: torch.Generator | None = None,
        noise: TensorLike | None = None,
    ) -> Tensor:
        """Draw one candidate for each row of sizes.

        Args:
            sizes: The candidates' sizes, of shape [..., K].
            generator: The source of the random draw. None uses torch's default generator.
            noise: Uniform numbers in [0, 1) of shape [...], to use in place of a generator. They
                must be independent of the data. A row's draw then depends on that row alone,
                however the rows are batched.

        Returns:
            The index of each row's chosen candidate, as int64 of shape [...].

        Raises:
            ValueError: If `sizes` or `noise` has the wrong shape, if `noise` is out of range, or if
                both `noise` and `generator` are given.
            TypeError: If `sizes` or `noise` does not hold real numbers.
        """
        sizes = self._check_sizes(sizes)
        return self._draw(sizes, self._noise.given_or_drawn(noise, sizes, generator))

    def stability(self, num_candidates: int) -> Stability:
        """Return how far this selector can move away from its prior, on any row of sizes.

        Args:
            num_candidates: The number of candidates, K.

        Returns:
            The named tuple `(scale, tau)`, where `scale` is e^eta. On every row, the probabilities
            p satisfy `sum((p - scale * prior).clamp(min=0)) <= tau`. A selector of your own may
            return a plain tuple.

        Raises:
            ValueError: If the selector was built for another number of candidates, or if training
                has left NaN in its prior.
            NotImplementedError: If a selector of your own does not define this method.
        """
        raise NotImplementedError(
            f"{type(self).__name__} states no stability, so it has no bound: define "
            "stability(num_candidates), or use it in a head with recalibrate=True"
        )

    def miscoverage_bound(self, base_alpha: float, num_candidates: int) -> float:
        """Return an upper bound on the miscoverage of the chosen set.

        Args:
            base_alpha: The most that each candidate misses, strictly between 0 and 1.
            num_candidates: The number of candidates, K.

        Returns:
            `base_alpha * e^eta + tau`, or 1 if that is larger.

        Raises:
            ValueError: If an argument is out of range, or if the selector was built for another
                number of candidates.
            NotImplementedError: If a selector of your own does not define `stability`.
        """
        base_alpha = check_level("base_alpha", base_alpha)
        stability = self.stability(check_count("num_candidates", num_candidates))
        return bound_after_selection(stability, base_alpha)

    def required_base_alpha(self, alpha: float, num_candidates: int) -> float:
        """Return the miscoverage at which to build the candidates, to keep `alpha` after selection.

        Args:
            alpha: The most that the chosen set may miss, strictly between 0 and 1.
            num_candidates: The number of candidates, K.

        Returns:
            `(alpha - tau) / e^eta`, rounded down so that its bound never exceeds `alpha`.

        Raises:
            ValueError: If an argument is out of range, if the selector was built for another
                number of candidates, or if no level is low enough, as when tau is `alpha` or more.
            NotImplementedError: If a selector of your own does not define `stability`.
        """
        alpha = check_level("alpha", alpha)
        stability = self.stability(check_count("num_candidates", num_candidates))
        return base_alpha_for(stability, alpha, type(self).__name__)

    def _check_sizes(self, sizes: TensorLike) -> Tensor:
        if self._prior_names:
            self._check_names("sizes", axes_ending_in("sizes", sizes, "models"))
        return check_sizes(sizes)

    def _check_names(self, name: str, axes: Axes) -> None:
        """Raise if an argument names the candidates otherwise than the prior did."""
        check_axes(name, axes, self._prior_names, "the selector's prior")

    def _facts(self) -> dict[str, Any]:
        return {"names": stored_axes(self._prior_names)} if self._prior_names else {}

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        self._prior_names = restored_axes(facts.get("names"))

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        """Return the choices [...] for sizes [..., K] and noise [...] that are already checked."""
        return draw_from(self(sizes).detach(), noise)

    def _method(self, num_candidates: int) -> Method | None:
        """Return the settings for a kernel to make this selector's draw, or None if none can."""
        return None

    def _prior_on(self, device: torch.device) -> Tensor | None:
        """Return the prior that such a kernel needs, on `device`. None means uniform."""
        return None

    def _stop_warning(self) -> None:
        """Stop warning that the bound exceeds the selector's own `alpha`.

        A head calls this, because it either works from the true bound or needs no bound.
        """


def draw_from(probabilities: Tensor, noise: Tensor) -> Tensor:
    """Return the index [...] that uniform noise [...] picks from probabilities [..., K].

    This inverts each row's cumulative distribution. Whatever the rounding, it never picks a
    candidate of probability 0.
    """
    starts = pad(probabilities[..., :-1].cumsum(-1), (1, 0))
    is_reached = (probabilities > 0) & (starts <= noise[..., None])
    indices = torch.arange(probabilities.shape[-1], device=noise.device)
    return (indices * is_reached).amax(-1)


def check_selector(selector: Selector) -> None:
    """Raise unless the argument is a selector."""
    if not isinstance(selector, Selector):
        raise TypeError(f"selector must be a selector such as MinSE(eta=0.7), got {selector!r}")
