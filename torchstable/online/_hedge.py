"""Exponential weights over K candidates."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstable._core.checks import check_positive
from torchstable._core.inputs import TensorLike, as_booleans
from torchstable._core.modes import is_readable
from torchstable._kernels.selection.contract import largest_safe
from torchstable.online._streams import Streams, forgetting_names_on_error, refuse

# A weight below this share of the leader's counts as 0, since denormal numbers make exp and the
# selection several times slower. The candidate's lag is kept, so it can still come back.
_NEGLIGIBLE = 1e-30


class ExponentialWeights(Streams):
    """Weights in proportion to exp(-lag / temperature).

    The temperature is 1 / rate. The leader is the candidate of least cumulative loss, and a
    candidate's lag is its cumulative loss less the leader's. Unlike the cumulative loss itself, the
    lag keeps its precision however long the run is, and whatever the losses have in common.
    """

    weights: Tensor
    lag: Tensor

    def __init__(self, num_candidates: int, num_streams: int) -> None:
        super().__init__(num_candidates, num_streams)
        shape = (self.num_streams, self.num_candidates)
        self._add_state("weights", shape, 1 / self.num_candidates)
        self._add_state("lag", shape, 0.0)

    @forgetting_names_on_error
    def update(self, losses: TensorLike, *, skip: TensorLike | None = None) -> None:
        """Add one round of losses, and move the weights.

        Args:
            losses: Each candidate's loss, of shape [S, K]. A loss of +inf counts as the round's
                largest finite loss plus the magnitude of that loss, or plus 1 if it is 0. So the
                candidate falls behind all the others, but can still recover.
            skip: Booleans of shape [S], which are True for the streams to leave as they are. None
                updates every stream.

        Raises:
            ValueError: If a shape or a device is wrong, or if a stream that is not skipped has a
                loss of NaN or -inf. Nothing changes then.
        """
        losses = self._per_candidate("losses", losses).detach()
        if skip is not None:
            skip = as_booleans("skip", self._per_stream("skip", skip))
            losses = losses.masked_fill(skip[:, None], 0)
        refuse("losses", losses, ~(losses > -math.inf), "numbers or +inf")
        self._add_losses(losses, skip)

    def _add_losses(self, losses: Tensor, skip: Tensor | None) -> None:
        """Update on losses that are neither NaN nor -inf."""
        losses = _bounded(losses.to(self.lag.dtype))
        losses = losses - losses.amin(-1, keepdim=True)
        if skip is not None:
            losses.mul_(~skip[:, None])
        lag = self.lag + losses
        leader_loss = lag.amin(-1, keepdim=True)
        lag.sub_(leader_loss).clamp_(max=largest_safe(lag.dtype))
        temperature = self._next_temperature(losses, lag, leader_loss, skip)
        weights = _unnormalised(lag, temperature)
        self.weights = weights.div_(weights.sum(-1, keepdim=True))
        self.lag = lag

    def _next_temperature(
        self, losses: Tensor, lag: Tensor, leader_loss: Tensor, skip: Tensor | None
    ) -> Tensor | float:
        """Return the temperature after a round of `losses`.

        `lag` is the new lag, and `leader_loss` is how much the least cumulative loss has grown.
        """
        raise NotImplementedError


class Hedge(ExponentialWeights):
    """Weights over K candidates, in proportion to exp(-rate * cumulative loss).

    Read `weights` to decide, and then pass that round's losses to `update`.

    Args:
        num_candidates: The number of candidates, K.
        rate: The learning rate, a positive number. A larger one follows the leader more closely.
        num_streams: The number of independent streams, S. They share nothing but the settings.

    Attributes:
        weights: The present weights, as float64 of shape [S, K]. They start uniform.

    Raises:
        ValueError: If a count is not a positive whole number, or `rate` is not positive and finite.

    >>> hedge = ts.online.Hedge(2, rate=math.log(3))
    >>> hedge.update([[1.0, 2.0]])
    >>> hedge.weights
    tensor([[0.7500, 0.2500]], dtype=torch.float64)
    """

    def __init__(self, num_candidates: int, rate: float, *, num_streams: int = 1) -> None:
        super().__init__(num_candidates, num_streams)
        self.rate = check_positive("rate", rate)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"rate": self.rate}

    def _next_temperature(
        self, losses: Tensor, lag: Tensor, leader_loss: Tensor, skip: Tensor | None
    ) -> float:
        return max(1 / self.rate, torch.finfo(lag.dtype).tiny)


class AdaHedge(ExponentialWeights):
    """Hedge with a rate that tunes itself (de Rooij et al., 2014).

    Read `weights` to decide, and then pass that round's losses to `update`.

    The rate is log(K) / gap, where the gap is the running sum of the weighted mean loss less the
    mix loss. The weights do not depend on the unit or the origin of the losses. Over T rounds whose
    losses each span at most R, the regret is at most R * (sqrt(T * log(K)) + 4 / 3 * log(K) + 2).

    Args:
        num_candidates: The number of candidates, K.
        num_streams: The number of independent streams, S. They share nothing but the settings.

    Attributes:
        weights: The present weights, as float64 of shape [S, K]. They start uniform.

    Raises:
        ValueError: If a count is not a positive whole number.

    >>> hedge = ts.online.AdaHedge(2)
    >>> hedge.update([[1e-30, 2e-30]])
    >>> hedge.weights
    tensor([[0.8000, 0.2000]], dtype=torch.float64)
    """

    gap: Tensor

    def __init__(self, num_candidates: int, *, num_streams: int = 1) -> None:
        super().__init__(num_candidates, num_streams)
        self._add_state("gap", (self.num_streams, 1), 0.0)

    def _temperature(self) -> Tensor:
        # While the gap is 0, a tiny temperature shares the weight equally among the leaders.
        temperature = self.gap / math.log(max(2, self.num_candidates))
        return temperature.clamp_(min=torch.finfo(temperature.dtype).tiny)

    def _next_temperature(
        self, losses: Tensor, lag: Tensor, leader_loss: Tensor, skip: Tensor | None
    ) -> Tensor:
        temperature = self._temperature()
        weights = self.weights
        # The mix loss needs the new total of the unnormalised weights over the old total. The
        # old leader's term was 1, so its weight is 1 over the old total.
        shrinkage = _unnormalised(lag, temperature).sum(-1, keepdim=True)
        shrinkage.mul_(weights.amax(-1, keepdim=True))
        mix_loss = leader_loss - temperature * shrinkage.log_()
        growth = ((weights * losses).sum(-1, keepdim=True) - mix_loss).clamp_(min=0)
        if skip is not None:
            growth.masked_fill_(skip[:, None], 0)
        self.gap = growth.add_(self.gap).clamp_(max=largest_safe(growth.dtype))
        return self._temperature()


def _unnormalised(lag: Tensor, temperature: Tensor | float) -> Tensor:
    """Return exp(-lag / temperature), with 0 in place of negligible terms."""
    terms = (lag / -temperature).clamp_(min=math.log(_NEGLIGIBLE) - 1).exp_()
    return torch.threshold_(terms, _NEGLIGIBLE, 0)


def _bounded(losses: Tensor) -> Tensor:
    """Replace +inf as `update` describes, and clip the rest so that sums cannot overflow."""
    limit = largest_safe(losses.dtype) / 4
    if is_readable(losses):
        lowest, highest = map(float, torch.aminmax(losses))
        if -limit <= lowest and highest <= limit:
            return losses
    is_infinite = losses == math.inf
    losses = losses.clamp(-limit, limit)
    worst = losses.masked_fill(is_infinite, -limit).amax(-1, keepdim=True)
    return (worst + worst.abs() + (worst == 0)).where(is_infinite, losses)
