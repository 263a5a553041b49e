"""A seeded calibration and call for each rule, score and promise, through the public API.

The saved results depend on these, so change none. A new case needs a new file of results.
"""

import dataclasses
import json
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch.utils.data import DataLoader, TensorDataset

import torchstable as ts
from tests import portable_data as data
from tests.heads.data import seeded

ALPHA, OTHER_ALPHA = 0.1, 0.25
CALLED = 24  # So many examples are left for the call.
PRIOR = [0.6, 0.3, 0.1]


def new_classifier(**options):
    return ts.ConformalClassifier(ALPHA, **options)


def new_regressor(**options):
    """Every pinned batch regressor is built here."""
    return ts.ConformalRegressor(ALPHA, objective="width", **options)


def new_online_classifier(**options):
    return ts.online.OnlineClassifier(3, ALPHA, num_classes=6, num_streams=2, **options)


def new_online_regressor(**options):
    """Every pinned online regressor is built here."""
    return ts.online.OnlineRegressor(3, ALPHA, num_streams=2, **options)


def surprise(chances):
    return -chances.log()


def distance(predictions, targets):
    return (targets - predictions[..., 0]).abs() / 2


def around(predictions, thresholds):
    return predictions[..., 0] - 2 * thresholds, predictions[..., 0] + 2 * thresholds


def largest(sizes):
    return sizes.argmax(-1)


def by_inverse_size(sizes):
    weights = 1 / (1 + sizes)
    return weights / weights.sum(-1, keepdim=True)


OWN_INTERVAL = ts.scores.IntervalScore(distance, around)


@dataclasses.dataclass
class Case:
    """`rule` is how the name of the rule must start, and `feed` how the head gets its data."""

    build: Callable
    source: Callable
    rule: str | None
    examples: int
    feed: str
    options: dict


def classifier(source=data.classifiers, rule=None, examples=400, feed="tensors", **options):
    return Case(new_classifier, source, rule, examples, feed, options)


def regressor(source=None, rule=None, examples=400, feed="tensors", **options):
    score = options.setdefault("score", "scaled")
    layout = {OWN_INTERVAL: "absolute"}.get(score, score) if type(score) is not list else "scaled"
    source = partial(source or data.regressors, score=layout)
    return Case(new_regressor, source, rule, examples, feed, options)


def with_positions(source, *positions):
    def grouped(examples, **keywords):
        outputs, targets = source(examples * torch.Size(positions).numel(), **keywords)
        return outputs.unflatten(0, (-1, *positions)), targets.view(-1, *positions)

    return grouped


def images(examples):
    """Return K tensors [B, C, H, W], and labels [B, H, W]."""
    logits, labels = with_positions(data.classifiers, 2, 3)(examples)
    return [each.movedim(-1, 1).contiguous() for each in logits.unbind(-2)], labels


def padded_tokens(examples):
    logits, labels = TOKENS(examples)
    lengths = 1 + data.Draws(1).integers(3, examples, 1)
    return logits, labels.masked_fill(torch.arange(3) >= lengths, -100)


def unlike_horizons(examples, score):
    predictions, targets = HORIZONS(examples, score=score)
    units = torch.tensor([1, 8, 64])
    return predictions * units[:, None, None], targets * units


def in_type(source, dtype):
    def converted(examples, **keywords):
        outputs, targets = source(examples, **keywords)
        return outputs.to(dtype), targets

    return converted


TOKENS = with_positions(data.classifiers, 3)
HORIZONS = with_positions(data.regressors, 3)


def shared_cases(head, source, with_three_positions, unequal):
    """Return the cases that are alike for both heads. `unequal` has one good model of five."""
    cases = {
        "one model": head(partial(source, **unequal(3)), "candidate 0"),
        "single": head(partial(source, **unequal(0, 6, 0)), "candidate 1", blend=False),
        "smallest, by auto": head(
            partial(source, **unequal(4, 4, 4)), "smallest", 800, blend=False
        ),
        "a function of the sizes": head(rule="largest", selector=largest),
        "a function that gives chances": head(rule="by_inverse_size", selector=by_inverse_size),
        "stability, by auto": head(rule="MinSE", recalibrate=False),
        "vote": head(vote=True, selector=ts.MinSE(0.7)),
        "vote, by auto": head(vote=True),
        "vote, stability": head(vote=True, recalibrate=False),
        "group": head(conditional="group"),
        "group, MinSE": head(conditional="group", selector=ts.MinSE(0.7)),
        "group, stability": head(conditional="group", recalibrate=False),
        "auxiliary": head(feed="auxiliary"),
        "auxiliary, MinSE": head(feed="auxiliary", selector=ts.MinSE(0.7)),
        "auxiliary_share": head(auxiliary_share=0.3),
        "loader": head(feed="loader"),
        "loader, auxiliary": head(feed="two loaders"),
        "loader, group": head(feed="loader", conditional="group", selector=ts.Smallest()),
        "too few to split": head(rule="blend", examples=30),
        "too few to split, no blend": head(rule="candidate 0", examples=30, blend=False),
        "too few for a threshold": head(examples=5),
        "float64": head(in_type(source, torch.float64)),
        "bfloat16": head(in_type(source, torch.bfloat16), selector=ts.Smallest()),
    }
    five = partial(source, **unequal(1, 4, 0, 3, 2))
    cases["max_models"] = head(five, max_models=2)
    cases["max_models, no blend"] = head(five, max_models=2, blend=False)
    cases["max_models, MinSE"] = head(five, max_models=2, selector=ts.MinSE(0.7))
    cases["max_models, stability"] = head(five, max_models=2, recalibrate=False)
    cases["max_models, loader"] = head(five, max_models=2, feed="loader")
    selectors = {
        "MinSE": ts.MinSE(0.5, 0.01, PRIOR),
        "AdaMinSE": ts.AdaMinSE(ALPHA, 0.05, PRIOR),
        "Laplace": ts.Laplace(0.4, max_size=8.0),
        "Exponential": ts.Exponential(0.4, max_size=8.0),
        "Smallest": ts.Smallest(),
    }
    for name, selector in selectors.items():
        cases[name] = head(rule=name, selector=selector)
        cases[f"{name}, stability"] = head(rule=name, selector=selector, recalibrate=False)
    for promise in ("mean", "each", "all"):
        by_position = partial(head, with_three_positions, examples=240, positions=promise)
        cases[f"positions {promise}"] = by_position()
        cases[f"positions {promise}, MinSE"] = by_position(selector=ts.MinSE(0.7))
        stable = ts.Smallest() if promise == "all" else "auto"  # Nothing else has a proof there.
        cases[f"positions {promise}, stability"] = by_position(selector=stable, recalibrate=False)
        cases[f"positions {promise}, group"] = by_position(conditional="group")
    return cases


def skills(*values):
    return {"skills": values}


def errors(*skills):
    return {"errors": tuple(8 / 2**skill for skill in skills)}


CLASSIFIERS = shared_cases(classifier, data.classifiers, TOKENS, skills) | {
    "blend": classifier(partial(data.sure_or_lost, seed=5), "blend", 200),
    "power mean": classifier(rule="power mean"),
    "learned blend": classifier(partial(data.classifiers, skills=(4, 0, 1)), "learned blend"),
    "many classes": classifier(partial(data.classifiers, skills=(8, 2, 5), classes=40)),
    "class": classifier(conditional="class"),
    "class, Smallest": classifier(conditional="class", score="aps", selector=ts.Smallest()),
    "class, stability": classifier(conditional="class", recalibrate=False),
    "class, positions mean": classifier(TOKENS, examples=240, conditional="class"),
    "binary": classifier(data.binary_classifiers, binary=True),
    "binary, positions": classifier(with_positions(data.binary_classifiers, 3), binary=True),
    "class_dim": classifier(images, examples=120, class_dim=1),
    "ignore_index": classifier(padded_tokens, ignore_index=-100),
    "ignore_index, all": classifier(padded_tokens, ignore_index=-100, positions="all"),
    "probabilities": classifier(data.probabilities, from_logits=False),
    "probabilities, aps": classifier(data.probabilities, from_logits=False, score="aps"),
    "allow_empty": classifier(partial(data.classifiers, skills=(9, 9, 9)), allow_empty=True),
    "allow_empty, Smallest": classifier(score="aps", allow_empty=True, selector=ts.Smallest()),
    "not randomized": classifier(score="aps", randomized=False),
}
REGRESSORS = shared_cases(regressor, data.regressors, HORIZONS, errors) | {
    "blend": regressor(partial(data.regressors, seed=3, honesty=0), "blend", score="absolute"),
    "mean": regressor(partial(data.regressors, seed=2, honesty=0, errors=(1,) * 5), "mean", 200),
    "median": regressor(partial(data.regressors, seed=9, wild=0.1, errors=(1,) * 5), "median"),
    "learned blend": regressor(partial(data.regressors, errors=(1, 2, 4)), "learned blend"),
    "network": regressor(data.specialists, "network", 600, score="absolute"),
    "unlike units, each": regressor(unlike_horizons, examples=240),
    "unlike units, all": regressor(unlike_horizons, examples=240, positions="all"),
}
LABEL_SCORES = {
    "lac": "lac",
    "aps": "aps",
    "raps": "raps",
    "saps": "saps",
    "RAPS": ts.scores.RAPS(0.1, 1),
    "SAPS": ts.scores.SAPS(0.3),
    "own": surprise,
    "mixed": ["raps", ts.scores.SAPS(0.3), surprise],
}
INTERVAL_SCORES = {
    "absolute": "absolute",
    "scaled": "scaled",
    "cqr": "cqr",
    "own": OWN_INTERVAL,
    "mixed": ["scaled", "absolute", OWN_INTERVAL],
}
for cases, head, scores in (
    (CLASSIFIERS, classifier, LABEL_SCORES),
    (REGRESSORS, regressor, INTERVAL_SCORES),
):
    for name, score in scores.items():
        cases[f"score {name}"] = head(score=score)
        cases[f"score {name}, MinSE"] = head(score=score, selector=ts.MinSE(0.7))
        cases[f"score {name}, stability"] = head(score=score, recalibrate=False)

# With the usual data a network wins here by so little that rounding could decide.
REGRESSORS["score absolute"] = regressor(
    partial(data.regressors, **errors(3, 2, 1)), score="absolute"
)

BATCH = {f"classifier: {name}": case for name, case in CLASSIFIERS.items()}
BATCH |= {f"regressor: {name}": case for name, case in REGRESSORS.items()}


def online_classifier(source=data.classifiers, **options):
    return partial(new_online_classifier, **options), source


def online_regressor(layout, **options):
    return partial(new_online_regressor, **options), partial(data.regressors, score=layout)


ONLINE = {
    **{
        f"online classifier: {name}": online_classifier(score=score)
        for name, score in LABEL_SCORES.items()
        if name != "mixed"
    },
    "online classifier: no blend": online_classifier(blend=False),
    "online classifier: delay": online_classifier(score="aps", delay=[0, 2]),
    "online classifier: allow_empty": online_classifier(allow_empty=True),
    "online classifier: probabilities": online_classifier(data.probabilities, from_logits=False),
    **{
        f"online regressor: {score}": online_regressor(score, score=score)
        for score in ("absolute", "scaled", "cqr")
    },
    "online regressor: own": online_regressor("absolute", score=OWN_INTERVAL),
    "online regressor: no blend": online_regressor("scaled", score="scaled", blend=False),
    "online regressor: delay": online_regressor("absolute", delay=[0, 2]),
}
NAMES = [*BATCH, *ONLINE]


class Column(torch.nn.Module):
    """A model that reads its output from the input."""

    def __init__(self, index):
        super().__init__()
        self.index = index

    def forward(self, inputs):
        return inputs[:, self.index]


def outcome(name):
    """Return all that is pinned of a case, as nested dicts of tensors and plain values."""
    if name in ONLINE:
        return _online_outcome(*ONLINE[name])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # Some cases have too few points on purpose.
        return _batch_outcome(BATCH[name])


def calibrated_head(name):
    return _calibrated_case(BATCH[name])[0]


def calls_of_saved(name, state):
    """Return the pinned calls of a head that has loaded this state."""
    case = BATCH[name]
    head = case.build(**case.options)
    head.load_state_dict(state)
    return _calls(case, head)


def mean_size(name, head):
    """Return that of the head's sets on all of the case's examples."""
    outputs, _, groups = _examples(BATCH[name])
    return ts.metrics.mean_size(head(outputs, groups=groups, generator=seeded(1)))


def _examples(case):
    outputs, targets = case.source(case.examples + CALLED)
    has_groups = case.options.get("conditional") == "group"
    groups = 10 * data.Draws(2).integers(2, len(targets)) if has_groups else None
    return outputs, targets, groups


def _calibrated_case(case):
    head = case.build(**case.options)
    return head, _calibrated(head, case.feed, _part(_examples(case), slice(case.examples)))


def _calls(case, module):
    outputs, _, groups = _part(_examples(case), slice(case.examples, None))

    def call(module):
        return module(outputs, groups=groups, generator=seeded(1))._asdict()

    found = {"call": call(module), "second call": call(module)}
    return found | {"at": {"call": call(module.at(OTHER_ALPHA))}}


def _batch_outcome(case):
    head, module = _calibrated_case(case)
    found = {"state": _state(head), "summary": _summary(head), **_calls(case, module)}
    found["at"]["summary"] = _summary(head.at(OTHER_ALPHA))
    return found


def _calibrated(head, feed, examples):
    first, rest = _part(examples, slice(150)), _part(examples, slice(150, None))
    if feed == "tensors":
        return head.calibrate(*examples[:2], groups=examples[2], generator=seeded())
    if feed == "auxiliary":
        return head.calibrate(*rest[:2], auxiliary=first[:2], generator=seeded())
    model = ts.ConformalModel(map(Column, range(examples[0].shape[1])), head).eval()
    calibrate = partial(model.calibrate, generator=seeded(), progress=False)
    if feed == "loader":
        return calibrate(_loader(examples))
    return calibrate(_loader(rest), auxiliary=_loader(first))


def _loader(examples):
    return DataLoader(TensorDataset(*(each for each in examples if each is not None)), 64)


def _part(value, rows):
    if isinstance(value, (list, tuple)):
        return [_part(each, rows) for each in value]
    return None if value is None else value[rows]


def _online_outcome(build, source):
    """Replay most of two streams, and then go on step by step."""
    outputs, labels = with_positions(source, 2)(120)
    head = build()
    replayed = head.replay(outputs[:110], labels[:110])
    steps = []
    for step, answers in zip(outputs[110:], labels[110:], strict=True):
        steps.append(head(step))
        head.update(answers)
    return {
        "replay": {name: part[-CALLED:] for name, part in replayed._asdict().items()},
        "steps": [torch.stack(parts) for parts in zip(*steps, strict=True)],
        "weights": head.weights,
        "miscoverage": head.miscoverage,
        "state": _state(head),
    }


def _state(head):
    return {
        key: json.loads(bytes(value.tolist())) if key.endswith("_extra_state") else value
        for key, value in head.state_dict().items()
    }


def _summary(head):
    summary = head.summary()
    fields = (
        *("alpha", "conditional", "route", "rule", "candidate_alpha", "calibration_points"),
        *("auxiliary_points", "comparison", "models", "size_by_models", "positions"),
    )
    return {name: getattr(summary, name) for name in fields}
