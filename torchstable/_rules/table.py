"""The rules that a head can follow."""

from typing import Any

from torchstable._rules.base import Rule
from torchstable._rules.interval_blend import IntervalBlend
from torchstable._rules.label_blend import LabelBlend
from torchstable._rules.median import Median
from torchstable._rules.network import Network
from torchstable._rules.pools import Pool
from torchstable._rules.selection import (
    GivenSelection,
    RecalibratedSelection,
    Single,
    StableSelection,
)
from torchstable._rules.shaped_blend import ShapedBlend
from torchstable._scores.base import Score

# "auto" tries the pools in this order. With no data, it takes the first fixed one.
RULES: list[type[Rule]] = [
    Single,
    StableSelection,
    RecalibratedSelection,
    GivenSelection,
    LabelBlend,
    IntervalBlend,
    Median,
    ShapedBlend,
    Network,
]


def pools_for(score: Score) -> list[type[Pool]]:
    return [kind for kind in RULES if issubclass(kind, Pool) and kind.serves(score)]


def pools_without_data(score: Score, models: tuple[int, ...], index: int) -> list[Pool]:
    """Return the pools that need no data, given the score that a pool of these models uses."""
    return [pool for kind in pools_for(score) for pool in kind.without_data(score, models, index)]


def stored_rule(facts: dict[str, Any], score: Score) -> type[Rule]:
    """Return the kind of rule that a saved state names."""
    name, proof = facts["rule"][0], facts["route"]
    for kind in RULES:
        if kind.stored_name == name and kind.proof.name == proof and kind.serves(score):
            return kind
    raise ValueError(
        f"the state holds the rule {name!r} with the proof {proof!r}, which this torchstable does "
        "not know: upgrade torchstable, or calibrate again"
    )
