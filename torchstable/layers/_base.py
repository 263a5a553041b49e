"""What the two layers share: the checks on a call, and the choice of solver."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchstable._core.checks import check_choice, check_number
from torchstable._core.devices import probability_dtype, resident, widest_float
from torchstable._core.inputs import TensorLike, check_prior, check_prior_names
from torchstable._kernels import smoothed
from torchstable._kernels.smoothed.contract import Program
from torchstable.layers._prior import SelectorWithPrior

if TYPE_CHECKING:
    from torchstable.layers._cvxpy import CvxpySolver

_LARGEST_SMOOTHING = 1e300


class SelectionLayer(SelectorWithPrior):
    """A selector that solves a smoothed program. A subclass states that program in `_program`."""

    _derived = (
        *SelectorWithPrior._derived,
        "_cvxpy_options",
        "_cvxpy",
        "_prior_floor",
        "_warned_about",
    )

    def __init__(
        self,
        num_candidates: int,
        prior: TensorLike | None,
        smoothing: float,
        solver: str,
        backend: Any,
        solver_args: Mapping[str, Any] | None,
    ) -> None:
        super().__init__(num_candidates, prior)
        self.smoothing = smoothing
        self.solver = solver
        if solver == "native" and (backend is not None or solver_args):
            raise ValueError(
                f"backend={backend!r} and solver_args={solver_args!r} are for "
                "solver='cvxpylayers': choose that solver, or leave them out"
            )
        self._cvxpy_options = {"backend": backend, "solver_args": dict(solver_args or {})}
        self._cvxpy: CvxpySolver | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        # Users may assign these two at any time, so every assignment is checked.
        if name == "smoothing":
            value = check_number("smoothing", value, 0, _LARGEST_SMOOTHING)
        elif name == "solver":
            value = check_choice("solver", value, ("native", "cvxpylayers"))
        super().__setattr__(name, value)

    def forward(self, sizes: TensorLike, prior: TensorLike | None = None) -> Tensor:
        """Return the probability of choosing each candidate. Calling the layer runs this.

        Args:
            sizes: The candidates' sizes, of shape [..., K]. NaN and +inf rank last, and get no
                gradient.
            prior: Probabilities of shape [K] or [..., K], to use in place of the layer's prior for
                this call. **A prior that depends on the point voids the guarantee.**

        Returns:
            Probabilities of shape [..., K], with gradients in the sizes and in the prior. They are
            float64 for float64 sizes, and float32 otherwise.

        Raises:
            ValueError: If a shape does not fit `num_candidates`, if the prior is negative or does
                not sum to 1, or if `solver_args` names a setting that Clarabel lacks.
            RuntimeError: If the "cvxpylayers" solver fails. The message names the rows.
        """
        check_prior_names(prior, sizes)
        sizes = self._check_sizes(sizes)
        is_own_prior = prior is None
        weights = self._own_prior(sizes) if is_own_prior else check_prior(prior, sizes)
        self._warn_if_prior_is_low(weights, is_own_prior)
        # CVXPY has nothing to solve if the sizes have no values.
        is_native = self.solver == "native" or sizes.is_meta or sizes.numel() == 0
        if is_native and self.smoothing == 0:
            return self._solve_exactly(sizes, weights)

        count = self.num_candidates
        rows = _as_floats(sizes if sizes.ndim == 2 else sizes.reshape(-1, count))
        if weights is not None and weights.ndim > 1:
            weights = weights.expand(sizes.shape).reshape(-1, count)
        if is_native:
            program = self._program(self._prior_floor if is_own_prior else 0.0)
            result = smoothed.probabilities(rows, weights, program)
        elif torch.compiler.is_compiling():
            result = torch.compiler.disable(self._solve_with_cvxpy)(rows, weights)
        else:
            result = self._solve_with_cvxpy(rows, weights)
        return result.to(probability_dtype(sizes)).reshape(sizes.shape)

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        with torch.no_grad():
            if self.solver != "native" or self.smoothing > 0:
                return super()._draw(sizes, noise)
            prior = self._own_prior(self._check_sizes(sizes))
            self._warn_if_prior_is_low(prior, is_own_prior=True)
            return self._solve_exactly(sizes, prior, noise)

    def _program(self, prior_floor: float) -> Program:
        """Return the program for priors that have no entry below `prior_floor`."""
        raise NotImplementedError

    def _solve_exactly(self, sizes: Tensor, prior: Tensor | None, *noise: Tensor) -> Tensor:
        """Solve without smoothing. Return the probabilities, or the draws if `noise` is given."""
        raise NotImplementedError

    def _warn_if_prior_is_low(self, prior: Tensor | None, is_own_prior: bool) -> None:
        """Warn if this prior, the layer's own or the call's, weakens the guarantee."""

    def _check_sizes(self, sizes: TensorLike) -> Tensor:
        sizes = super()._check_sizes(sizes)
        if sizes.shape[-1] != self.num_candidates:
            raise ValueError(
                f"sizes must have shape [..., {self.num_candidates}], since the layer was built "
                f"with num_candidates={self.num_candidates}, got {list(sizes.shape)}"
            )
        return sizes

    def _own_prior(self, sizes: Tensor) -> Tensor | None:
        if self.fixed_prior is not None:
            return resident(self.fixed_prior, sizes.device)
        return check_prior(self.prior, sizes)

    def _solve_with_cvxpy(self, sizes: Tensor, prior: Tensor | None) -> Tensor:
        if prior is None:
            count = self.num_candidates
            prior = sizes.new_full((count,), 1 / count, dtype=widest_float(sizes.device))
        if self._cvxpy is None:
            from torchstable.layers._cvxpy import CvxpySolver  # It takes a second to import.

            self._cvxpy = CvxpySolver(**self._cvxpy_options)
        return self._cvxpy.solve(sizes, prior, self._program(prior_floor=0.0))

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"smoothing": self.smoothing}

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        super()._restore_facts(facts)
        self.smoothing = facts["smoothing"]

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, smoothing={self.smoothing}, solver={self.solver!r}"

    def _arguments(self) -> dict[str, Any]:
        # Only "cvxpylayers" accepts every option, so a pickle is rebuilt with it. The pickled
        # attribute `solver` then puts back the solver that was in use.
        own = {"solver": "cvxpylayers", "learn_prior": self.prior_logits is not None}
        return super()._arguments() | own | self._cvxpy_options


def _as_floats(sizes: Tensor) -> Tensor:
    """Return the sizes as float32 or float64.

    Integers first have their row's smallest subtracted, so that large ones keep their differences.
    """
    if sizes.is_floating_point():
        return sizes.to(probability_dtype(sizes))
    integers = sizes.long()
    excess = (integers - integers.amin(-1, keepdim=True)).to(widest_float(sizes.device))
    return excess.where(excess >= 0, excess + 2.0**64)  # A difference above 2^63 wraps around.
