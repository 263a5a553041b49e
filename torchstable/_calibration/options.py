"""A head's options: the arguments that it was built with, checked."""

import copy
import dataclasses
import json
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import nn

from torchstable._calibration.positions import PROMISES, Promise
from torchstable._core.bounds import BoundsArgument
from torchstable._core.checks import check_choice, check_count, check_level
from torchstable._rules.base import SelectorArgument
from torchstable._scores.base import Score
from torchstable._scores.fingerprints import fingerprints, name_of, setting_of
from torchstable._scores.mixed import one_or_mixed
from torchstable._selectors.base import Selector
from torchstable._selectors.programs import MinSE, Smallest

# These decide nothing once the head is calibrated, so a saved state need not agree with them.
_ONLY_FOR_CALIBRATING = "auxiliary_share", "objective"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The fields are the heads' arguments of the same names, apart from these.

    Attributes:
        score_arguments: The `score` argument as a list, with one entry or one for each model.
        score: What that argument stands for.
        is_automatic: Whether the `selector` argument was "auto".
        is_given: Whether it was "given".
        selector: The head's own copy of the selector. For "auto", the one that it may select with.
        randomized: Whether the score really draws noise.
    """

    alpha: float
    score_arguments: list[Any]
    score: Score
    is_automatic: bool
    is_given: bool
    selector: SelectorArgument
    recalibrate: bool
    conditional: str | None
    vote: bool
    blend: bool
    auxiliary_share: float | None
    max_models: int | None
    positions: str
    # Only a regressor takes these two. A classifier aims at the size of its sets, as "width" does.
    objective: str = "width"
    bounds: BoundsArgument = None
    # Only a classifier takes the rest.
    randomized: bool = False
    from_logits: bool = True
    allow_empty: bool = False
    binary: bool = False
    class_dim: int = -1
    ignore_index: int | None = None

    @staticmethod
    def checked(
        read_score: Callable[[Any], Score],
        *,
        alpha: float,
        score: Any,
        selector: str | SelectorArgument,
        recalibrate: bool,
        conditional: str | None,
        vote: bool,
        blend: bool,
        auxiliary_share: float | None,
        max_models: int | None,
        positions: str,
    ) -> "Options":
        """Check the arguments that both heads take. `read_score` turns one `score` into a Score."""
        if auxiliary_share is not None and not 0 < auxiliary_share < 1:
            raise ValueError(
                f"auxiliary_share must be strictly between 0 and 1, got {auxiliary_share}"
            )
        score_arguments = _score_list(score)
        is_given = isinstance(selector, str) and selector == "given"
        if is_given:
            _check_fits_given_choices(recalibrate, vote, max_models)
        return Options(
            alpha=check_level("alpha", alpha),
            score_arguments=score_arguments,
            score=one_or_mixed([read_score(each) for each in score_arguments]),
            is_automatic=isinstance(selector, str) and not is_given,
            is_given=is_given,
            selector=_own_selector(selector, recalibrate, max_models),
            recalibrate=bool(recalibrate),
            conditional=conditional,
            vote=bool(vote),
            blend=bool(blend),
            auxiliary_share=None if auxiliary_share is None else float(auxiliary_share),
            max_models=None if max_models is None else check_count("max_models", max_models),
            positions=check_choice("positions", positions, PROMISES),
        )

    def promise(self, has_positions: bool) -> Promise:
        """Return the promise. Without positions all three agree, so this gives the simplest."""
        return PROMISES[self.positions if has_positions else "mean"](self.score.is_regression())

    def selector_argument(self) -> str | SelectorArgument:
        if self.is_given:
            return "given"
        return "auto" if self.is_automatic else self.selector

    def arguments(self, names: Sequence[str]) -> dict[str, Any]:
        """Return these arguments of the head's constructor, so that it builds the same head."""
        given = {"score": self.score_arguments, "selector": self.selector_argument()}
        return {name: given[name] if name in given else getattr(self, name) for name in names}

    def settings(self, names: Sequence[str]) -> dict[str, Any]:
        """Return those arguments in the form that a saved state holds, and must agree with."""
        arguments = self.arguments([name for name in names if name not in _ONLY_FOR_CALIBRATING])
        return arguments | self.function_names(setting_of)

    def function_names(self, naming: Callable[[Any], str] = name_of) -> dict[str, Any]:
        """Return the `score` and `selector` arguments as text."""
        scores = list(map(naming, self.score_arguments))
        return {
            "score": scores[0] if len(scores) == 1 else scores,
            "selector": naming(self.selector_argument()),
        }

    def as_text(self) -> str:
        """Return what must be the same on all ranks that calibrate together."""
        names = [field.name for field in dataclasses.fields(self)]
        names.remove("score_arguments")
        settings = self.arguments(names) | self.function_names()
        if isinstance(self.selector, Selector):  # Its name alone says nothing of eta or the prior.
            settings["selector_settings"] = repr(self.selector)
            if isinstance(prior := getattr(self.selector, "prior", None), torch.Tensor):
                settings["prior"] = prior.tolist()
        return json.dumps(settings)

    def fingerprints(self, candidates: int, width: int, device: torch.device) -> list[Any]:
        selector = self.selector_argument()
        return fingerprints(self.score_arguments, selector, candidates, width, device)


def _score_list(score: Any) -> list[Any]:
    if not isinstance(score, (list, tuple)):
        return [score]
    if not score:
        raise ValueError("score must be one score or one for each candidate, got none")
    return list(score[:1] if all(each == score[0] for each in score) else score)


def _check_fits_given_choices(recalibrate: bool, vote: bool, max_models: int | None) -> None:
    if not recalibrate:
        raise ValueError("selector='given' states no stability, so it needs recalibrate=True")
    if vote:
        raise ValueError("selector='given' names one model for each point, so it needs vote=False")
    if max_models is not None:
        raise ValueError(
            "selector='given' may name any model, so it needs max_models=None: leave out the "
            "models that you never choose"
        )


def _own_selector(
    selector: str | SelectorArgument, recalibrate: bool, max_models: int | None
) -> SelectorArgument:
    if isinstance(selector, str) and selector in ("auto", "given"):
        selector = Smallest() if recalibrate else MinSE(math.log(2))
    if isinstance(selector, (str, type)) or not callable(selector):
        raise ValueError(
            "selector must be 'auto', 'given', a selector such as MinSE(eta=0.7), or a function of "
            f"the sizes, got {selector!r}"
        )
    if not recalibrate and not isinstance(selector, Selector):
        raise ValueError(
            f"selector {name_of(selector)} states no stability, so it needs recalibrate=True"
        )
    if max_models is not None and getattr(selector, "prior", None) is not None:
        raise ValueError(
            "max_models needs a selector with no prior, since the models are not yet known"
        )
    if isinstance(selector, nn.Module):  # Training the original further must not reach the head.
        selector = copy.deepcopy(selector).requires_grad_(False).eval()
    return selector
