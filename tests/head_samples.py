"""One set of sample calls, for every implementation of the heads' operators."""

import math
from typing import Any, NamedTuple

import torch

from tests.heads.data import seeded
from torchstable._kernels import intervals, labels
from torchstable._kernels.intervals.contract import IntervalScoring, network_size
from torchstable._kernels.labels.contract import APS, LAC, SAPS, Scoring
from torchstable._kernels.rules.contract import POOLS, Method

POINTS = 75
SCORES = {"lac": (LAC, 0.0, 0), "aps": (APS, 0.0, 0), "raps": (APS, 0.1, 2), "saps": (SAPS, 0.2, 0)}
METHODS = {
    "single": Method("single", 2),
    "mean": Method("blend", 3),
    "blend": Method("blend", 3),
    "root": Method("blend", 3, power=0.5),
    "fourth root": Method("blend", 3, power=0.25),
    "eighth root": Method("blend", 3, power=0.125),
    "median": Method("median", 3),
    "shaped": Method("shaped", 3),
    "network": Method("network", 3),
    "given": Method("given"),
    "smallest": Method("smallest"),
    "minse": Method("minse", 0, 1.3, 0.07),
    "adaminse": Method("adaminse", 0, 0.43, 195 / 1024),
}


class References:
    """A family's references by their operators' names, as a module of kernels has its own."""

    def __init__(self, family):
        self._family = family

    def __getattr__(self, name):
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._family, name).reference


class Case(NamedTuple):
    """`traits` is a string of words, each of which changes the plain call in one way."""

    score: str
    rule: str
    width: int
    traits: str = ""
    count: int = 3

    def __str__(self):
        return " ".join(map(str, self))

    @property
    def classes(self):
        return 2 if self.has("binary") else self.width

    def has(self, trait):
        return trait in self.traits.split()


LABEL_CASES = [
    Case("lac", "blend", 2, count=4),
    Case("lac", "mean", 21, "list bfloat16 hard", 4),
    Case("lac", "blend", 100, "list hard"),
    Case("lac", "single", 1),
    Case("lac", "single", 37, "float16 hard"),
    Case("lac", "smallest", 3, "sliced proxies hard"),
    Case("lac", "minse", 300, "groups empty", 5),
    Case("lac", "adaminse", 10, "probabilities proxies prior"),
    Case("lac", "given", 70, "transposed float64"),
    Case("lac", "blend", 7, "planes"),
    Case("lac", "minse", 5, "by-class hard"),
    Case("lac", "blend", 100, "by-class hard"),
    Case("lac", "fourth root", 21, "hard"),
    Case("lac", "root", 100, "probabilities"),
    Case("lac", "fourth root", 1, "binary hard list"),
    Case("lac", "smallest", 1, "binary probabilities by-class rows"),
    Case("lac", "minse", 40, "by-class groups"),
    Case("aps", "fourth root", 70, "hard rows"),
    Case("aps", "root", 1, "binary planes"),
    Case("aps", "blend", 1100, "list mixed-types"),
    Case("aps", "blend", 10, "probabilities groups"),
    Case("aps", "single", 48, "hard fixed"),
    Case("aps", "single", 6, "hard empty float64"),
    Case("aps", "smallest", 33, "probabilities proxies float64"),
    Case("aps", "minse", 4, "positions groups prior"),
    Case("aps", "smallest", 40, "by-class hard empty"),
    Case("raps", "blend", 9, "by-class"),
    Case("raps", "adaminse", 130, "hard bfloat16 positions"),
    Case("raps", "given", 16, "hard list mixed-types"),
    Case("saps", "smallest", 8, "hard empty"),
    Case("saps", "mean", 50, "planes"),
    Case("saps", "minse", 45, "hard", 2),
    Case("lac", "eighth root", 37, "hard list", 5),
]
INTERVAL_CASES = [
    Case("absolute", "single", 1, "hard"),
    Case("absolute", "blend", 1, "list bfloat16"),
    Case("absolute", "mean", 1, "hard positions", 5),
    Case("absolute", "minse", 1, "hard groups"),
    Case("scaled", "smallest", 2, "proxies hard", 8),
    Case("scaled", "blend", 2, "hard groups"),
    Case("scaled", "mean", 2, "list float64 hard"),
    Case("scaled", "adaminse", 2, "list mixed-types prior"),
    Case("scaled", "given", 2, "transposed float16"),
    Case("absolute", "median", 1, "hard", 6),
    Case("absolute", "shaped", 1, "hard list", 5),
    Case("scaled", "shaped", 2, "hard float64 positions rows"),
    Case("cqr", "shaped", 2, "hard", 7),
    Case("absolute", "network", 1, "hard list", 5),
    Case("scaled", "network", 2, "float64 positions rows"),
    Case("cqr", "network", 2, "", 1),
    Case("cqr", "median", 2, "hard"),
    Case("cqr", "smallest", 2, "half-lines"),
    Case("cqr", "blend", 2, "hard sliced"),
    Case("cqr", "minse", 2, "hard float64 prior"),
    Case("cqr", "smallest", 2, "hard", 70),
    Case("cqr", "single", 2, "hard groups positions"),
]


def _outputs(case, random):
    count = 1 if case.rule == "single" else case.count
    values = 3 * torch.randn(POINTS, count, case.width, generator=random)
    if case.has("hard"):
        values = (values / 2).round()
        if case.score in SCORES:
            values[torch.rand(values.shape, generator=random) < 0.2] = -math.inf
        values[0], values[1], values[2, -1, -1], values[3, 0, :2] = 0, -math.inf, math.nan, math.inf
        values[4, 0, -1], values[5, -1, 0] = math.inf, -math.inf
    if case.has("half-lines"):
        values[::2, :, 0], values[1::4, :, 1] = -math.inf, math.inf
    if case.has("probabilities"):
        values = values if "blend" in METHODS[case.rule] else values.round()
        values = values.sigmoid() if case.has("binary") else values.softmax(-1)
    for name in ("float16", "bfloat16", "float64"):
        values = values.to(getattr(torch, name)) if case.has(name) else values
    if case.has("transposed"):
        values = values.mT.contiguous().mT
    if case.has("planes"):
        return [part.unflatten(0, (3, -1)).mT.contiguous().mT for part in values.unbind(1)]
    if case.has("positions"):  # With a gap between the examples.
        values = values.unflatten(0, (3, -1)).repeat(1, 2, 1, 1)[:, : POINTS // 3]
    if case.has("mixed-types"):
        first, second, *rest = values.unbind(-2)
        return [first.half(), second.mT.contiguous().mT, *rest]
    if case.has("list"):
        return [part.contiguous() for part in values.unbind(-2)]
    return list(values.unbind(-2)) if case.has("sliced") else [values]


def head_arguments(case) -> dict[str, Any]:
    """Return the arguments of `label_head` or `interval_head`, in order."""
    random, count, method = seeded(), case.count, METHODS[case.rule]
    is_label, points = case.score in SCORES, (POINTS,)
    if case.has("positions") or case.has("planes"):
        points = (3, POINTS // 3)

    def uniform(*shape, dtype=torch.float32):
        return torch.rand(shape, generator=random, dtype=dtype)

    shape = (1 if method.method in POOLS else count,)
    shape = (
        (4,) * (case.has("groups") or case.has("rows"))
        + shape
        + (case.classes,) * case.has("by-class")
    )
    thresholds = uniform(*shape, dtype=torch.float64)
    thresholds = (
        0.5 + thresholds * (0.5 if case.score != "raps" else 0.8)
        if is_label
        else 3 * thresholds - 1
    )
    groups = ids = parameters = draws = None
    if case.has("groups") or case.has("by-class"):
        thresholds.view(-1)[-2:] = torch.tensor([-math.inf, math.inf])
    if case.has("groups"):
        groups, ids = (12 * uniform(*points)).long() // 2 - 2, torch.tensor([-1, 1, 2, 2**63 - 1])
    if case.has("rows"):
        groups = (4 * uniform(*points)).long()
    if case.rule == "network":
        parameters = uniform(network_size(count), dtype=torch.float64) - 0.5
        parameters[1:3] = torch.tensor([0.7, 1.5])
    if method.method in ("blend", "shaped"):
        parameters = 0.5 + uniform(2 * count + 1, dtype=torch.float64)
        if case.rule == "mean":
            parameters[count] = 0
        if case.rule == "shaped":
            law = [-0.1, -0.3, 0.5, 0.9, 1.2, 2.5, 0.6, 0.25, -0.15, 0.4, -0.7]
            parameters = torch.cat([parameters, torch.tensor(law)])
    if case.has("proxies"):
        parameters = 0.5 + uniform(count, dtype=torch.float64) / 2
    if case.rule in ("given", "minse", "adaminse"):
        draws = (count * uniform(*points)).long() if case.rule == "given" else uniform(*points)
    arguments = {
        "outputs": _outputs(case, random),
        **{"thresholds": thresholds, "groups": groups, "group_ids": ids, "parameters": parameters},
        "prior": torch.tensor([0.125, 0.25, 0.625]) if case.has("prior") else None,
        "noise": None if case.has("fixed") or case.score == "lac" else uniform(*points),
        **{"draws": draws, "method": method},
    }
    if not is_label:
        del arguments["noise"]
        return arguments | {"scoring": IntervalScoring(case.score), "point_axes": len(points)}
    scoring = Scoring(
        *SCORES[case.score], not case.has("probabilities"), case.has("empty"), case.has("binary")
    )
    return arguments | {
        "scoring": scoring,
        "point_axes": len(points),
        "classes_first": case.has("planes"),
    }


def _assert_same(kernels, oracle, name, arguments, device, **tolerances):
    moved = torch.utils._pytree.tree_map_only(torch.Tensor, lambda x: x.to(device), arguments)
    found, expected = getattr(kernels, name)(*moved), getattr(oracle, name).reference(*arguments)
    torch.testing.assert_close(found, expected, equal_nan=True, check_device=False, **tolerances)
    return expected


def assert_head_matches(kernels, case, device="cpu"):
    arguments = list(head_arguments(case).values())
    if case.score in SCORES:
        sets, _ = _assert_same(kernels, labels, "label_head", arguments, device)
        assert case.classes == 1 or 0 < sets.sum() < sets.numel()
        return
    rounding = 1e-5 if METHODS[case.rule].method in ("blend", "shaped", "network") else 0
    _assert_same(
        kernels, intervals, "interval_head", arguments, device, atol=rounding, rtol=rounding
    )


def assert_sizes_match(kernels, case, device="cpu"):
    known = head_arguments(case)
    names = "outputs", "thresholds", "groups", "group_ids", "noise", "scoring", "point_axes"
    arguments = [known[name] for name in names if name in known]
    oracle, name = (
        (labels, "label_sizes") if case.score in SCORES else (intervals, "interval_sizes")
    )
    _assert_same(kernels, oracle, name, arguments, device, atol=0, rtol=0)


def assert_conformity_matches(kernels, case, device="cpu"):
    known = head_arguments(case._replace(traits=" ".join({*case.traits.split()} - _LAYOUTS)))
    gate = known["parameters"] if "blend" in known["method"] else None
    targets = torch.randint(case.classes, (POINTS,), generator=seeded())
    arguments = [
        known["outputs"][0],
        targets,
        gate,
        known["noise"],
        known["method"].power,
        known["scoring"],
    ]
    _assert_same(kernels, labels, "label_conformity", arguments, device, atol=1e-6, rtol=5e-6)


def assert_choices_match(kernels, name, rule, allow_empty, device="cpu"):
    random = seeded()
    if name == "choose_set":
        masks = [torch.rand(POINTS, 3, width, generator=random) < 0.3 for width in (1, 7, 100)]
        oracle, inputs = labels, [*masks, masks[1].mT.contiguous().mT]
    else:
        (hard,) = _outputs(Case("cqr", rule, 2, "hard half-lines"), random)
        oracle, inputs = intervals, [hard, hard.bfloat16().mT.contiguous().mT]
    draws = None if rule == "smallest" else torch.rand(POINTS, generator=random)
    for candidates in inputs:
        arguments = [candidates, None, draws, METHODS[rule], allow_empty]
        _assert_same(kernels, oracle, name, arguments, device, atol=0, rtol=0)


_LAYOUTS = {"list", "sliced", "planes", "positions", "mixed-types"}
SELECTING = [case for case in LABEL_CASES + INTERVAL_CASES if case.rule in ("smallest", "minse")]
