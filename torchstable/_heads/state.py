"""A head's settings and calibration: how they are checked, stored and restored."""

import copy
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchstable._calibration import record
from torchstable._calibration.recipe import Recipe
from torchstable._core.checks import check_choice, check_count, check_level
from torchstable._heads.layout import Layout
from torchstable._heads.route import Route
from torchstable._scoring.base import Scorer, name_of
from torchstable._scoring.mixed import one_or_each
from torchstable._scoring.probes import check_probes, probes, setting_of
from torchstable._scoring.rules import Chooser
from torchstable._selectors.base import Selector
from torchstable._selectors.programs import MinSE, Smallest
from torchstable._state.stateful import Stateful


class HeadState(Stateful):
    """`_calibration` is None until the head is calibrated."""

    _derived: ClassVar[tuple[str, ...]] = (
        "_layout",
        "_options",
        "_recipe",
        "_calibration",
        "_route",
        "_warned_types",
    )
    _thresholds = record.ROUNDED_UP
    _has_units: ClassVar[bool]
    _added_in_version2: ClassVar[dict[str, Any]]
    thresholds: Tensor

    def __init__(self, layout: Layout, scorers: Sequence[Scorer], **options: Any) -> None:
        """`options` are the constructor's arguments, with `score` as a list."""
        super().__init__()
        share, most = options["auxiliary_share"], options["max_models"]
        if share is not None and not 0 < share < 1:
            raise ValueError(f"auxiliary_share must be strictly between 0 and 1, got {share}")
        for name in ("recalibrate", "vote", "blend"):
            options[name] = bool(options[name])
        options["alpha"] = check_level("alpha", options["alpha"])
        options["auxiliary_share"] = share and float(share)
        options["max_models"] = None if most is None else check_count("max_models", most)
        check_choice("positions", options["positions"], ("mean", "each", "all"))
        selector, scorer = options.pop("selector"), one_or_each(scorers)
        self.selector = _chooser(selector, options["recalibrate"], most)
        is_random = bool(options.get("randomized")) and scorer.is_random() and not options["vote"]
        if "randomized" in options:
            options["randomized"] = is_random
        own = {
            "scorer": scorer,
            "chooser": self.selector,
            "is_automatic": isinstance(selector, str),
        }
        fields: dict[str, Any] = (
            options | own | {"randomized": is_random, "has_units": self._has_units}
        )
        self._layout, self._options = layout, options
        self._recipe = Recipe(*(fields[name] for name in Recipe._fields))
        for name in record.TENSORS:
            self.register_buffer(name, torch.empty(0) if name == "thresholds" else None)
        self._restore_facts({"calibration": None})

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "selector" and hasattr(self, name):
            raise AttributeError("a head's selector is fixed: build a new head with selector=")
        super().__setattr__(name, value)

    def train(self, mode: bool = True) -> Self:
        """Leave the selector in eval mode, as it was when calibrated."""
        self.training = mode
        return self

    @property
    def alpha(self) -> float:
        """The promised miscoverage."""
        return self._recipe.alpha

    def _settings(self) -> dict[str, Any]:
        *names, selector = map(setting_of, self._functions())
        own = {"score": names[0] if len(names) == 1 else names, "selector": selector}
        return {
            name: value
            for name, value in (self._options | own).items()
            if name != "auxiliary_share"
        }

    def _settings_of_version1(self, saved: dict[str, Any]) -> dict[str, Any]:
        """It has only the names of functions."""
        *names, selector = map(name_of, self._functions())
        is_same = (saved.get("score"), saved.get("selector")) == (
            names[0] if len(names) == 1 else names,
            selector,
        )
        today = self._settings()
        return (
            self._added_in_version2
            | saved
            | ({name: today[name] for name in ("score", "selector")} if is_same else {})
        )

    def _functions(self) -> list[Any]:
        return [*self._options["score"], "auto" if self._recipe.is_automatic else self.selector]

    def _probes(self, facts: dict[str, Any], device: torch.device) -> list[Any]:
        return probes(self._functions(), (len(facts["models"]), facts["shape"][1]), device)

    def _check_facts(self, facts: dict[str, Any]) -> None:
        if (saved := facts["calibration"]) is not None and "probes" in saved:
            check_probes(saved["probes"], self._probes(saved, self.thresholds.device))

    def _arguments(self) -> dict[str, Any]:
        return self._options | {"selector": self._functions()[-1]}

    def _facts(self) -> dict[str, Any]:
        return {"calibration": self._calibration}

    def _restore_facts(self, facts: dict[str, Any]) -> None:
        self._recipe = self._recipe._replace(chooser=self.selector)  # Unpickling replaces it.
        if isinstance(self.selector, Selector):
            self.selector._stop_warning()
        # `torch.export` needs the absent buffers to come last.
        for name in [name for name, buffer in self._buffers.items() if buffer is None]:
            self._buffers[name] = self._buffers.pop(name)
        self._calibration: dict[str, Any] | None = None
        self._route: Route | None = None
        self._warned_types: set[torch.dtype] = set()
        if facts["calibration"] is not None:
            self._calibration = stored = record.with_later_facts(facts["calibration"])
            if "probes" not in stored:
                stored["probes"] = self._probes(stored, self.thresholds.device)
            self._route = Route.of(self._layout, self._recipe, stored)


def _chooser(selector: str | Chooser, recalibrate: bool, max_models: int | None) -> Chooser:
    if isinstance(selector, str) and selector == "auto":
        selector = Smallest() if recalibrate else MinSE(math.log(2))
    if isinstance(selector, (str, type)) or not callable(selector):
        raise ValueError(
            "selector must be 'auto', a selector such as MinSE(eta=0.7), or a function of the "
            f"sizes, got {selector!r}"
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


def score_list(score: Any) -> list[Any]:
    """Return one score, or one for each candidate, as a list."""
    if isinstance(score, (list, tuple)):
        if not score:
            raise ValueError("score must be one score or one for each candidate, got none")
        return list(score[:1] if all(each == score[0] for each in score) else score)
    return [score]
