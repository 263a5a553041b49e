"""A small module of each stateful public class, and how to drive it through the public API.

The saved files depend on these, so add to them but change none.
"""

import torch

import torchstable as ts
from tests.heads.data import classification, regression, seeded

K, POINTS = 3, 300
PRIOR = [0.6, 0.3, 0.1]


def surprise(chances):
    return -chances.log()


def distance(predictions, targets):
    return (targets - predictions[..., 0]).abs() / 2


def around(predictions, thresholds):
    return predictions[..., 0] - 2 * thresholds, predictions[..., 0] + 2 * thresholds


def classifier(**options):
    return lambda: ts.ConformalClassifier(0.2, **options)


def regressor(**options):
    return lambda: ts.ConformalRegressor(0.2, **options)


SELECTORS = {
    "MinSE": lambda: ts.MinSE(0.5, 0.01, PRIOR),
    "AdaMinSE": lambda: ts.AdaMinSE(0.1, 0.05, PRIOR),
    "Exponential": lambda: ts.Exponential(1.0, max_size=3.0),
    "Laplace": lambda: ts.Laplace(1.0),
    "Smallest": ts.Smallest,
    "MinSELayer": lambda: ts.layers.MinSELayer(K, eta=0.5, smoothing=0.3, prior=PRIOR),
    "AdaMinSELayer": lambda: ts.layers.AdaMinSELayer(
        K, alpha=0.1, base_alpha=0.05, smoothing=0.3, prior=PRIOR, learn_prior=True
    ),
}
HEADS = {
    "classifier": classifier(),
    "classifier, one model": classifier(score="aps", blend=False, allow_empty=True),
    "classifier, stable": classifier(
        score=ts.scores.RAPS(0.1, 1), selector=ts.MinSE(0.3, prior=PRIOR), recalibrate=False
    ),
    "classifier, mixed": classifier(
        score=["raps", ts.scores.SAPS(0.3), surprise], selector=ts.Exponential(2.0)
    ),
    "classifier, by class": classifier(score="aps", conditional="class", selector=ts.Smallest()),
    "regressor": regressor(),
    "regressor, blend": regressor(score="scaled"),
    "regressor, by group": regressor(score="cqr", selector=ts.MinSE(0.7), conditional="group"),
    "regressor, own score": regressor(score=ts.scores.IntervalScore(distance, around), vote=True),
    "classifier, positions": classifier(max_models=2, ignore_index=0),
    "regressor, positions": regressor(positions="all"),
    "regressor, given": regressor(selector="given", bounds=(-5, None)),
    "classifier, saturated and sure": classifier(recalibrate=False),
}
ONLINE = {
    "ACI": lambda: ts.online.ACI(K, 0.2, num_streams=2, window=8),
    "QuantileTracker": lambda: ts.online.QuantileTracker(K, 0.2, step=0.5, num_streams=2),
    "Hedge": lambda: ts.online.Hedge(K, 0.3, num_streams=2),
    "AdaHedge": lambda: ts.online.AdaHedge(K, num_streams=2),
    "COMA": lambda: ts.online.COMA(K, num_streams=2, rate=0.3),
    "AdaCOMA": lambda: ts.online.AdaCOMA(K, ts.MinSE(0.5), num_streams=2),
    "StableSelection": lambda: ts.online.StableSelection(
        K, ts.MinSE(0.5, prior=PRIOR), num_streams=2
    ),
    "OnlineRegressor": lambda: ts.online.OnlineRegressor(K, 0.2, num_streams=2, delay=[0, 2]),
    "OnlineClassifier": lambda: ts.online.OnlineClassifier(
        K, 0.2, num_classes=6, score="aps", num_streams=2, delay=1
    ),
    "OnlineRegressor, bounded": lambda: ts.online.OnlineRegressor(
        K, 0.2, num_streams=2, bounds=(-5, 5)
    ),
}
BUILDERS = {
    **SELECTORS,
    **HEADS,
    **ONLINE,
    "ConformalModel": lambda: ts.ConformalModel(
        [torch.nn.Linear(6, 6) for _ in range(K)], ts.ConformalClassifier(0.2)
    ).eval(),
    "DriftMonitor": lambda: ts.DriftMonitor(trained("regressor"), 0.05),
}


def data(name):
    """Return the inputs, the targets and the keywords of a case."""
    if name in SELECTORS:
        return regression(POINTS)[0][..., 1], None, {}
    if name == "ConformalModel":
        logits, labels = classification(POINTS)
        return logits[:, 0], labels, {}
    if name.endswith("positions"):
        inputs, targets, _ = data(name.split(",")[0])
        return inputs.unflatten(0, (-1, 3)), targets.view(-1, 3), {}
    if name == "classifier, saturated and sure":
        logits, labels = classification(POINTS)
        return 20 * logits, labels, {}
    if name == "regressor, given":
        return *regression(POINTS, "absolute"), {"choices": torch.arange(POINTS) % K}
    if name.startswith("classifier") or name == "OnlineClassifier":
        return *classification(POINTS), {}
    if name == "regressor, by group":
        return *regression(POINTS, "cqr"), {"groups": torch.arange(POINTS) % 2}
    if name == "regressor, blend":
        return *regression(POINTS), {}
    return *regression(POINTS, "cqr" if "COMA" in name or "Stable" in name else "absolute"), {}


def trained(name):
    module, (inputs, targets, keywords) = BUILDERS[name](), data(name)
    if name in HEADS:
        module.calibrate(inputs, targets, **keywords, generator=seeded())
    elif name == "DriftMonitor":
        module.calibrate(inputs, generator=seeded()).update(inputs[:50] + 1)
    elif name == "ConformalModel":
        points = torch.utils.data.TensorDataset(inputs, targets)
        module.calibrate(torch.utils.data.DataLoader(points, 50), progress=False)
    elif name in ONLINE:
        results(name, module, inputs[-30:], targets[-30:], {})
    return module.at(0.2, confidence=0.8) if name.endswith("sure") else module


def probe(name):
    """Return the first few points of a case."""
    inputs, targets, keywords = data(name)
    few = {key: ids[:12].clone() for key, ids in keywords.items()}
    return inputs[:12].clone(), None if targets is None else targets[:12].clone(), few


def results(name, module, inputs, targets, keywords):
    """Return what a module gives, as a list of tensors. An online module moves on."""
    if name in SELECTORS:
        return [module(inputs).detach(), module.sample(inputs, generator=seeded())]
    if name == "DriftMonitor":
        module.update(inputs.repeat(8, 1) + 2)
        return [module.evidence.log().float(), module.alarm]
    if name.endswith("positions"):
        return [*module(inputs), *module.at(0.4)(inputs)]
    if name not in ONLINE:
        return list(module(inputs, **keywords, generator=seeded()))
    found, random = [], seeded()
    for step, labels in zip(inputs.split(2), targets.split(2), strict=True):
        if "Hedge" in name:
            module.update(step)
            found.append(module.weights)
            continue
        found += module(step, **{"generator": random} if hasattr(module, "report") else {})
        module.update(*[labels] if hasattr(module, "replay") else [step, labels])
    return [torch.cat([part.double().flatten() for part in found])]
