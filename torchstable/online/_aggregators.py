"""COMA, AdaCOMA, and stable selection with a fixed prior."""

import copy
from typing import Any, TypeVar

from torch import Tensor

from torchstable._core.checks import check_choice
from torchstable._core.devices import moved_to
from torchstable._kernels import selection
from torchstable._kernels.dispatch.registration import Operator
from torchstable._selectors import AdaMinSE, MinSE, Selector
from torchstable._selectors.base import check_selector
from torchstable._selectors.stability import scale_of
from torchstable.online._aggregator_base import Aggregator
from torchstable.online._delay import Delay
from torchstable.online._hedge import AdaHedge, Hedge

_Selector = TypeVar("_Selector", bound=Selector)


def _frozen(selector: _Selector) -> _Selector:
    """Return a copy, so that training or changing the original cannot move the bound."""
    return copy.deepcopy(selector).requires_grad_(False).eval()


class _HedgeAggregator(Aggregator):
    """An aggregator whose weights come from Hedge, with the candidates' sizes as the losses."""

    def __init__(
        self,
        num_candidates: int,
        num_streams: int,
        num_classes: int | None,
        output: str,
        allow_empty: bool,
        rate: float | None,
        loss: str,
        delay: Delay,
    ) -> None:
        super().__init__(num_candidates, num_streams, num_classes, output, allow_empty, delay)
        self.loss = check_choice("loss", loss, ("size", "arctan"))
        self.hedge = (
            AdaHedge(num_candidates, num_streams=num_streams)
            if rate is None
            else Hedge(num_candidates, rate, num_streams=num_streams)
        )

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"loss": self.loss}

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {"rate": getattr(self.hedge, "rate", None)}

    @property
    def weights(self) -> Tensor:
        """The weights of the present step, of shape [S, K]. Only `update` changes them."""
        return self.hedge.weights

    def _learn(self, sizes: Tensor, skip: Tensor | None) -> None:
        losses = sizes if self.loss == "size" else sizes.to(self.totals.dtype).atan()
        self.hedge._add_losses(losses, skip)


class COMA(_HedgeAggregator):
    """Keep what half of the weight votes for, and shift the weight to candidates with small sets.

    This is conformal online model aggregation (Gasparin and Ramdas, 2024). Miscoverage is at most
    2 * beta, where beta is the weight of the candidates that miss, averaged over the steps.
    **Nothing bounds beta in advance**, so watch `report()`.

    Args:
        num_candidates: The number of candidates, K.
        num_streams: The number of independent streams, S. They share nothing but the settings.
        num_classes: The number of classes C, if the candidates are label sets of shape [S, K, C].
            None means that they are intervals of shape [S, K, 2].
        rate: The learning rate of `Hedge`, which moves the weights. None uses `AdaHedge`.
        loss: What a candidate loses at each step. "size" is its size. "arctan" is the arctangent of
            its size, so that one huge set cannot outweigh a long record.
        allow_empty: If True, an empty candidate has size 0. By default it counts as infinitely
            large, because it is certain to miss.
        delay: How many later predictions go out before a label comes. Pass one whole number, or
            one for each stream. Every call of the module counts as one prediction.

    Raises:
        ValueError: If a setting is out of range, or if `delay` does not fit the number of streams.

    >>> coma = ts.online.COMA(3)
    >>> intervals = torch.tensor([[[0.0, 2.0], [1.0, 4.0], [3.0, 9.0]]])
    >>> coma(intervals).size
    tensor([2.])
    >>> coma.update(intervals, labels=1.5)
    >>> coma.report().bound
    tensor([0.6667], dtype=torch.float64)
    """

    def __init__(
        self,
        num_candidates: int,
        *,
        num_streams: int = 1,
        num_classes: int | None = None,
        rate: float | None = None,
        loss: str = "size",
        allow_empty: bool = False,
        delay: Delay = 0,
    ) -> None:
        super().__init__(
            num_candidates, num_streams, num_classes, "vote", allow_empty, rate, loss, delay
        )

    def _probabilities(self, sizes: Tensor) -> Tensor:
        return self.weights

    def _scale(self) -> float:
        return 1.0

    def _tau(self) -> Tensor:
        return self.totals.new_zeros(self.num_streams)


class AdaCOMA(_HedgeAggregator):
    """Select stably among each step's candidates, with COMA's weights as the prior.

    A draw misses at most e^eta * beta + tau of the time, and a vote at most twice that. Here beta
    is the weight of the candidates that miss, averaged over the steps. **Nothing bounds beta in
    advance**, so watch `report()`, or use `StableSelection`.

    With AdaMinSE, e^eta is alpha / base_alpha, and tau rises towards alpha - base_alpha as the
    least weight falls below `base_alpha`.

    Args:
        num_candidates: The number of candidates, K.
        selector: A `MinSE` or an `AdaMinSE` with no prior of its own. The module keeps a copy.
        num_streams: The number of independent streams, S. They share nothing but the settings.
        num_classes: The number of classes C, if the candidates are label sets of shape [S, K, C].
            None means that they are intervals of shape [S, K, 2].
        output: "sample" draws one candidate, and "vote" keeps what has half of the probability.
        rate: The learning rate of `Hedge`, which moves the weights. None uses `AdaHedge`.
        loss: What a candidate loses at each step. "size" is its size. "arctan" is the arctangent of
            its size, so that one huge set cannot outweigh a long record.
        allow_empty: If True, an empty candidate has size 0. By default it counts as infinitely
            large, because it is certain to miss.
        delay: How many later predictions go out before a label comes. Pass one whole number, or
            one for each stream. Every call of the module counts as one prediction.

    Raises:
        ValueError: If a setting is out of range, if `delay` does not fit the number of streams, or
            if the selector has a prior.
        TypeError: If the selector is neither a `MinSE` nor an `AdaMinSE`.

    >>> aggregator = ts.online.AdaCOMA(2, ts.MinSE(eta=math.log(2)))
    >>> intervals = torch.tensor([[[0.0, 3.0], [1.0, 2.0]]])
    >>> aggregator(intervals)
    SelectedIntervals(intervals=tensor([[1., 2.]]), index=tensor([1]))
    >>> aggregator.update(intervals, labels=1.5)
    >>> aggregator.weights
    tensor([[0.2000, 0.8000]], dtype=torch.float64)
    """

    def __init__(
        self,
        num_candidates: int,
        selector: MinSE | AdaMinSE,
        *,
        num_streams: int = 1,
        num_classes: int | None = None,
        output: str = "sample",
        rate: float | None = None,
        loss: str = "size",
        allow_empty: bool = False,
        delay: Delay = 0,
    ) -> None:
        super().__init__(
            num_candidates, num_streams, num_classes, output, allow_empty, rate, loss, delay
        )
        if not isinstance(selector, (MinSE, AdaMinSE)):
            raise TypeError(
                f"selector must be MinSE or AdaMinSE, which take a prior, got {selector!r}: "
                "StableSelection takes any selector"
            )
        if selector.prior is not None:
            raise ValueError(
                "selector must have no prior, since the weights take its place: "
                "StableSelection keeps a fixed prior"
            )
        self.selector = _frozen(selector)

    def _probabilities(self, sizes: Tensor) -> Tensor:
        return self._run(selection.minse, selection.adaminse, sizes)

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        return self._run(selection.minse_sample, selection.adaminse_sample, sizes, noise)

    def _run(self, minse: Operator, adaminse: Operator, sizes: Tensor, *noise: Tensor) -> Tensor:
        """Run whichever operator fits the selector, with the weights as the prior."""
        selector = self.selector
        if isinstance(selector, MinSE):
            return minse(sizes, self.weights, *noise, scale_of(selector.eta), selector.tau)
        return adaminse(sizes, self.weights, *noise, selector.alpha, selector.base_alpha)

    def _scale(self) -> float:
        return self.selector.stability(self.num_candidates).scale

    def _tau(self) -> Tensor:
        selector = self.selector
        if isinstance(selector, MinSE):
            return self.totals.new_full((self.num_streams,), selector.tau)
        # This is the formula of `adaminse_stability`, at each stream's own least weight.
        shortfall = (1 - self.weights.amin(-1) / selector.base_alpha).clamp_(min=0)
        return (selector.alpha - selector.base_alpha) * shortfall


class StableSelection(Aggregator):
    """Select stably at each step with one fixed prior, which keeps the long-run guarantee.

    Suppose that each candidate's long-run miscoverage is at most `base_alpha`. Then on any
    sequence, that of a draw is at most `selector.miscoverage_bound(base_alpha, K)`, and that of a
    vote is at most twice as much.

    Args:
        num_candidates: The number of candidates, K.
        selector: Any selector that states its stability. The module keeps a copy. A selector of
            your own must be stable with respect to its attribute `prior`, or to the uniform prior
            if it has none.
        num_streams: The number of independent streams, S. They share nothing but the settings.
        num_classes: The number of classes C, if the candidates are label sets of shape [S, K, C].
            None means that they are intervals of shape [S, K, 2].
        output: "sample" draws one candidate, and "vote" keeps what has half of the probability.
        allow_empty: If True, an empty candidate has size 0. By default it counts as infinitely
            large, because it is certain to miss.
        delay: How many later predictions go out before a label comes. Pass one whole number, or
            one for each stream. Every call of the module counts as one prediction.

    Raises:
        ValueError: If a setting is out of range, if `delay` does not fit the number of streams, or
            if the selector was built for another number of candidates.
        TypeError: If `selector` is not a selector.
        NotImplementedError: If the selector does not define `stability`.

    >>> aggregator = ts.online.StableSelection(2, ts.MinSE(eta=math.log(2)), num_classes=3)
    >>> aggregator(torch.tensor([[[1, 1, 0], [0, 1, 0]]]))
    SelectedSets(sets=tensor([[False,  True, False]]), index=tensor([1]))
    """

    def __init__(
        self,
        num_candidates: int,
        selector: Selector,
        *,
        num_streams: int = 1,
        num_classes: int | None = None,
        output: str = "sample",
        allow_empty: bool = False,
        delay: Delay = 0,
    ) -> None:
        super().__init__(num_candidates, num_streams, num_classes, output, allow_empty, delay)
        check_selector(selector)
        selector.stability(self.num_candidates)  # Raises if it has no bound for K candidates.
        self.selector = _frozen(selector)
        self._check_names("the selector's prior", None, selector._prior_names)

    def _settings(self) -> dict[str, Any]:
        return super()._settings() | {"selector": type(self.selector).__name__}

    @property
    def weights(self) -> Tensor:
        """The selector's prior, repeated for each stream, of shape [S, K]."""
        prior = getattr(self.selector, "prior", None)
        if prior is None:
            prior = self.totals.new_full((), 1 / self.num_candidates)
        prior = moved_to(prior.detach(), self._device).to(self.totals.dtype)
        return prior.expand(self.num_streams, self.num_candidates)

    def _probabilities(self, sizes: Tensor) -> Tensor:
        return self.selector(sizes).detach()

    def _draw(self, sizes: Tensor, noise: Tensor) -> Tensor:
        return self.selector._draw(sizes, noise)

    def _scale(self) -> float:
        scale, _ = self.selector.stability(self.num_candidates)  # A user's may be a plain tuple.
        return scale

    def _tau(self) -> Tensor:
        _, tau = self.selector.stability(self.num_candidates)
        return self.totals.new_full((self.num_streams,), tau)
