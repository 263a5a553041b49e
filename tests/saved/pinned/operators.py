"""A module that calls every operator, and the two heads' under every method and score.

It calls them by their schemas, as a stored program does, so it reaches what no head asks for today.
"""

import torch

from tests import portable_data as data

POINTS, K = 12, 3
ops = torch.ops.torchstable

# Each is (kind, weight, free_ranks).
LABEL_SCORES = {"lac": (0, 0.0, 0), "aps": (1, 0.0, 0), "raps": (1, 0.1, 1), "saps": (2, 0.2, 0)}
INTERVAL_SCORES = ("absolute", "scaled", "cqr")
CHOICES = {
    "given": (0.0, 0.0),
    "smallest": (0.0, 0.0),
    "minse": (2.0, 0.01),
    "adaminse": (0.1, 0.05),
}


def method(name, power=1.0):
    """Return (method, candidate, first_level, second_level, power)."""
    if name in CHOICES:
        return name, 0, *CHOICES[name], power
    return name, 1 if name == "single" else K, 0.0, 0.0, power


def inputs():
    draws = data.Draws(3)
    logits, labels = data.classifiers(POINTS)
    gate = torch.tensor([0.25, 0, -0.5, 1.5, 1, 0.75, 1.25]).double()
    law = torch.tensor([-0.125, -0.25, 0.5, 1, 2, 0.5, 0.75, 0.125, 0.0625, 0.125, -0.0625])
    layers = 0.25 * draws.bell(4 * (16 * (K + 3) + (K + 2) * 17))
    return {
        "logits": logits,
        "labels": labels,
        "probabilities": data.probabilities(POINTS)[0],
        "binary": data.binary_classifiers(POINTS)[0][..., None],
        "image": logits.view(4, 3, K, 6).permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2),
        "absolute": data.regressors(POINTS, score="absolute")[0][..., None],
        "scaled": data.regressors(POINTS, score="scaled")[0],
        "cqr": data.regressors(POINTS, score="cqr")[0],
        "masks": logits > 1,
        "sizes": 4 * draws.uniform(POINTS, K),
        "grad": draws.bell(POINTS, K),
        "noise": draws.uniform(POINTS),
        "draws": draws.uniform(POINTS),
        "index": draws.integers(K, POINTS),
        "groups": 10 * draws.integers(3, POINTS),
        "group_ids": torch.tensor([0, 20, 21]),
        "prior": torch.tensor([0.5, 0.375, 0.125]),
        "threshold": torch.tensor([0.875]).double(),
        "thresholds": torch.tensor([0.875, 0.75, 0.9375]).double(),
        "proxies": torch.tensor([0.625, 0.875, 0.75]).double(),
        "by_group": (0.625 + 0.25 * draws.uniform(3, K)).double(),
        "by_class": (0.625 + 0.25 * draws.uniform(K, 6)).double(),
        "blend": gate,
        "shaped": torch.cat([gate, law.double()]),
        "network": torch.cat([torch.tensor([0.25, 0.5, 1.5]), layers]).double(),
    }


def _drawn(x, name):
    """Return the prior and the draws that a method takes."""
    if name in ("minse", "adaminse"):
        return x["prior"], x["draws"]
    return None, x["index"] if name == "given" else None


def _head_arguments(x, outputs, name):
    """Return the outputs, the thresholds, no groups, and the parameters."""
    if name == "single":
        return [outputs[:, 1]], x["threshold"], None, None, None
    if name in CHOICES:
        return [outputs], x["thresholds"], None, None, x["proxies"] if name == "minse" else None
    return [outputs], x["threshold"], None, None, x.get(name)


def _label_calls(x):
    def head(arguments, name, scoring, power=1.0, layout=(1, False)):
        prior, draws = _drawn(x, name)
        noise = x["noise"].view(arguments[0][0].shape[: layout[0]])
        return ops.label_head(
            *arguments, prior, noise, draws, *method(name, power), *scoring, *layout
        )

    logits, noise = x["logits"], x["noise"]
    for score, kind in LABEL_SCORES.items():
        scoring = *kind, True, False, False
        for name in ("single", *CHOICES):
            yield (
                f"label_head {score} {name}",
                head(_head_arguments(x, logits, name), name, scoring),
            )
        for power in (1.0, 0.5, 0.25, 0.125):
            found = head(_head_arguments(x, logits, "blend"), "blend", scoring, power)
            yield f"label_head {score} blend {power}", found
        found = ops.label_sizes([logits], x["thresholds"], None, None, noise, *scoring, 1)
        yield f"label_sizes {score}", found
        for name, gate in (("each", None), ("blend", x["blend"])):
            found = ops.label_conformity(logits, x["labels"], gate, noise, 1.0, *scoring)
            yield f"label_conformity {score} {name}", found

    aps = LABEL_SCORES["aps"]
    plain = *aps, True, False, False
    arguments = [logits], x["by_group"], x["groups"], x["group_ids"], None
    yield "label_head by group", head(arguments, "smallest", plain)
    arguments = [logits], x["by_class"], None, None, None
    yield "label_head by class", head(arguments, "smallest", plain)
    arguments = _head_arguments(x, x["probabilities"], "blend")
    yield "label_head probabilities, empty", head(arguments, "blend", (*aps, False, True, False))
    arguments = _head_arguments(x, x["binary"], "blend")
    yield "label_head binary", head(arguments, "blend", (*aps, True, False, True))
    arguments = _head_arguments(x, x["image"], "blend")
    yield "label_head classes first", head(arguments, "blend", plain, layout=(2, True))

    first_scoring, each = (noise, *aps, True, False), x["thresholds"].expand(POINTS, K)
    yield "set_sizes", ops.set_sizes(logits, each, *first_scoring)
    yield "label_sets", ops.label_sets(logits, x["index"], each[:, 0], *first_scoring)
    yield "blend", ops.blend(logits, x["blend"], True)


def _interval_calls(x):
    for score in INTERVAL_SCORES:
        for name in ("single", "blend", "median", "shaped", "network", *CHOICES):
            arguments = *_head_arguments(x, x[score], name), *_drawn(x, name), *method(name)
            yield f"interval_head {score} {name}", ops.interval_head(*arguments, score, True, 1)
        found = ops.interval_sizes([x[score]], x["thresholds"], None, None, score, True, 1)
        yield f"interval_sizes {score}", found
    arguments = [x["cqr"]], x["by_group"], x["groups"], x["group_ids"], None, None, None
    yield (
        "interval_head by group",
        ops.interval_head(*arguments, *method("smallest"), "cqr", True, 1),
    )


def _selection_calls(x):
    sizes, prior, draws = x["sizes"], x["prior"], x["draws"]
    for name in ("smallest", "minse", "adaminse"):
        choice = *_drawn(x, name), *method(name), False
        yield f"choose_set {name}", ops.choose_set(x["masks"], *choice)
        yield f"choose_interval {name}", ops.choose_interval(x["cqr"], *choice)
    yield "minse", ops.minse(sizes, prior, *CHOICES["minse"])
    yield "adaminse", ops.adaminse(sizes, prior, *CHOICES["adaminse"])
    yield "minse_sample", ops.minse_sample(sizes, prior, draws, *CHOICES["minse"])
    yield "adaminse_sample", ops.adaminse_sample(sizes, prior, draws, *CHOICES["adaminse"])
    yield "laplace", ops.laplace(sizes)

    budget, settings = (1.5, 0.05), (0.0, 0.5)
    chances, solution = ops.smoothed_forward(sizes, prior, *budget, *settings)
    yield "smoothed_forward", (chances, solution)
    yield "smoothed_solution", ops.smoothed_solution(sizes, prior, *budget, *settings)
    yield "smoothed_backward", ops.smoothed_backward(sizes, prior, solution, x["grad"], *settings)
    yield "smoothed_gradients", ops.smoothed_gradients(sizes, prior, solution, x["grad"], *settings)


class EveryOperator(torch.nn.Module):
    def forward(self, x):
        return dict([*_label_calls(x), *_interval_calls(x), *_selection_calls(x)])
