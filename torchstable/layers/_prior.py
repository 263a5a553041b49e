"""A selector for K candidates whose prior is uniform, fixed or learned."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchstable._core.checks import check_count, check_number
from torchstable._core.inputs import TensorLike, as_tensor, check_own_prior
from torchstable._core.names import axes_of
from torchstable._selectors import Selector


class SelectorWithPrior(Selector):
    """A selector that holds its prior as a buffer, as learned logits, or not at all if uniform.

    A learned prior is `min_prior + (1 - K * min_prior) * softmax(logits)`, so no step of an
    optimiser can take it off the simplex or below `min_prior`.
    """

    fixed_prior: Tensor | None
    prior_logits: nn.Parameter | None

    def __init__(self, num_candidates: int, prior: TensorLike | None) -> None:
        super().__init__()
        self.num_candidates = check_count("num_candidates", num_candidates)
        if prior is not None:
            self._prior_names = axes_of("prior", prior, ["models"])
            prior = as_tensor("prior", prior).detach()
            if prior.shape != (self.num_candidates,):
                raise ValueError(
                    f"prior must have shape [{self.num_candidates}], one entry per candidate, "
                    f"got {list(prior.shape)}"
                )
            prior = check_own_prior(prior)
        self.register_buffer("fixed_prior", prior)
        self.register_parameter("prior_logits", None)
        # No entry of the prior is ever below this. It is a float, so reading it never syncs.
        self._prior_floor = self._lowest_prior()

    @property
    def prior(self) -> Tensor | None:
        """The layer's prior, of shape [K], or None if uniform. A learned prior has a gradient."""
        if self.prior_logits is None:
            return self.fixed_prior
        free_mass = 1 - self.num_candidates * self._prior_floor
        return self._prior_floor + free_mass * self.prior_logits.softmax(0)

    def _learn_prior(self, min_prior: float) -> None:
        """Replace the fixed prior by a learned one that starts at the same values."""
        min_prior = check_number("min_prior", min_prior, 0, 1)
        if not self._prior_floor > min_prior:
            cure = "raise that entry, or lower min_prior" if min_prior else "raise that entry"
            raise ValueError(
                f"a learned prior must start above min_prior={min_prior:g}, got an entry of "
                f"{self._prior_floor:g}: {cure}"
            )
        start = self.fixed_prior
        if start is None:
            logits = torch.zeros(self.num_candidates)
        else:
            logits = (start.cpu().double() - min_prior).log()
            logits = (logits - logits.mean()).to(start.device, torch.get_default_dtype())
        at_least_float32 = torch.promote_types(logits.dtype, torch.float32)
        self.prior_logits = nn.Parameter(logits.to(at_least_float32))
        self.fixed_prior = None
        self._prior_floor = min_prior

    def _lowest_prior(self) -> float:
        prior = self.prior
        return 1 / self.num_candidates if prior is None else float(prior.detach().min())

    def _check_before_a_bound(self, num_candidates: int) -> None:
        if self.prior is not None:  # Training that diverged leaves NaN, for which no bound holds.
            check_own_prior(self.prior)
        if num_candidates != self.num_candidates:
            raise ValueError(
                f"num_candidates must be {self.num_candidates}, the number that the layer was "
                f"built for, got {num_candidates}"
            )

    def _settings(self) -> dict[str, Any]:
        settings: dict[str, Any] = {"num_candidates": self.num_candidates}
        if self.prior_logits is not None:
            settings |= {"learn_prior": True, "min_prior": self._prior_floor}
        return settings

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        super()._restore_facts(facts)
        is_on_meta = self.fixed_prior is not None and self.fixed_prior.is_meta
        if self.prior_logits is None and not is_on_meta:
            self._prior_floor = self._lowest_prior()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Move the layer as torch does, but keep `.half()` from rounding the logits.

        Rounding them would change the selector that a head was calibrated with.
        """

        def keep_precise(tensor: Tensor) -> Tensor:
            result = fn(tensor)
            if not result.is_floating_point() or result.itemsize >= 4:
                return result
            return result.float() if tensor.is_meta else tensor.to(result.device)

        return super()._apply(keep_precise, recurse)
