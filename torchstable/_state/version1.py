"""Open the pickles of the first release, which hold private names and raw attributes."""

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from torchstable.scores import RAPS, SAPS

# The modules of that release, and the names that its pickles look up in each.
_PATHS = {
    "_heads.auto": "Contender",
    "_heads.classifier": "ConformalClassifier",
    "_heads.fitting": "Recipe",
    "_heads.model": "ConformalModel _check_head_state",
    "_heads.regressor": "ConformalRegressor",
    "_heads.summary": "Summary",
    "_scoring.intervals": "IntervalScorer",
    "_scoring.labels": "LabelScorer",
    "_selectors.base": "Selector",
    "_selectors.functional": "adaminse minse",
    "_selectors.mechanisms": "Exponential Laplace",
    "_selectors.programs": "AdaMinSE MinSE Smallest",
    "_sets.select": "SelectedIntervals SelectedSets",
    "_sets.vote": "IntervalUnion VotedSets",
    "layers._programs": "AdaMinSELayer MinSELayer",
    "online._aggregators": "AdaCOMA COMA StableSelection",
    "online._hedge": "AdaHedge Hedge",
    "online._predictors": "ACI QuantileTracker",
    "online._report": "Report",
}
# The fields of the named tuple that held a head's options.
_RECIPE_FIELDS = (
    "alpha scorer selector is_automatic recalibrate randomized conditional vote blend "
    "auxiliary_share"
)
# These are read for the constructor's arguments, and then dropped.
_OLD_ATTRIBUTES = (
    "_recipe _scorer _score_names _calibration _has_warned "
    "_smoothing _solver _cvxpy_options _cvxpy _floor _warned_about"
)


class _Recipe(tuple[Any, ...]):
    """Stands in for a named tuple, which pickle builds from its fields one by one."""

    def __new__(cls, *values: Any) -> "_Recipe":
        return super().__new__(cls, values)


def _dropped_hook() -> None:
    """Stand for a hook that `upgraded` removes."""


# What pickle gets for the names that no longer exist. They only have to hold the old values.
_STAND_INS = {
    "Recipe": _Recipe,
    "IntervalScorer": SimpleNamespace,
    "LabelScorer": SimpleNamespace,
    "_check_head_state": _dropped_hook,
}


def restore_paths(classes: dict[str, Any]) -> None:
    """Let pickle find each old name where it was, wherever it lives now."""
    for path, names in _PATHS.items():
        name = f"torchstable.{path}"
        module = sys.modules.setdefault(name, ModuleType(name))
        for each in names.split():
            vars(module).setdefault(each, _STAND_INS.get(each) or classes[each])


def upgraded(old: dict[str, Any], public_arguments: dict[str, Any]) -> dict[str, Any]:
    """Return what `Portable.__getstate__` gives, for a module's raw attributes."""
    arguments = public_arguments
    facts = {}
    if "_recipe" in old:  # A head.
        arguments = _head_arguments(old)
        facts = {"calibration": old["_calibration"]}
    elif "_smoothing" in old:  # A layer.
        arguments = arguments | _layer_arguments(old)
        facts = {"smoothing": old["_smoothing"]}
        old["solver"] = old["_solver"]
    elif "hedge" in old["_modules"]:  # An online aggregator.
        arguments["rate"] = getattr(old["_modules"]["hedge"], "rate", None)

    attributes = {name: value for name, value in old.items() if name not in _OLD_ATTRIBUTES.split()}
    hooks = attributes["_load_state_dict_pre_hooks"]
    for key in [key for key in hooks if getattr(hooks[key], "hook", None) is _dropped_hook]:
        del hooks[key]
    return {"format_version": 1, "arguments": arguments, "facts": facts, "attributes": attributes}


def _head_arguments(old: dict[str, Any]) -> dict[str, Any]:
    """Return the constructor's arguments of an old head."""
    arguments = dict(zip(_RECIPE_FIELDS.split(), old["_recipe"], strict=True))
    scorer = arguments.pop("scorer")
    arguments["score"] = list(map(_score, old["_score_names"], scorer.specs))
    if arguments.pop("is_automatic"):
        arguments["selector"] = "auto"
    if hasattr(scorer, "from_logits"):
        return arguments | {"from_logits": scorer.from_logits, "allow_empty": scorer.allow_empty}
    del arguments["randomized"]
    return arguments


def _score(name: str, spec: Any) -> Any:
    """Return the `score` argument for an old score.

    A built-in label score was a tuple of its kind and its settings. Any other is the argument
    itself.
    """
    if not isinstance(spec, tuple):
        return spec
    if name.startswith("RAPS"):
        return RAPS(*spec[1:])
    return SAPS(spec[1]) if name.startswith("SAPS") else name


def _layer_arguments(old: dict[str, Any]) -> dict[str, Any]:
    """Return the constructor's arguments that an old layer kept under private names."""
    backend, solver_args = old["_cvxpy_options"]
    is_learned = old["_parameters"]["prior_logits"] is not None
    floor = {"min_prior": old["_floor"]} if is_learned and "base_alpha" in old else {}
    return floor | {
        "smoothing": old["_smoothing"],
        "solver": "cvxpylayers",
        "backend": backend,
        "solver_args": solver_args,
        "learn_prior": is_learned,
    }
