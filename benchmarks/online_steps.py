"""An online head's step, a prediction and its update, against a quantile tracker in plain torch."""

from collections.abc import Callable
from itertools import cycle

import torch
from torch import Tensor

from benchmarks.report import Row
from benchmarks.timing import median_seconds
from torchstable.online import OnlineClassifier, OnlineRegressor

ALPHA = 0.1
MODELS = 4
CLASSES = 10
TRACKER_STEP = 0.05
DISTINCT_STEPS = 16  # The inputs repeat after so many steps.

Head = OnlineRegressor | OnlineClassifier
Step = Callable[[Tensor, Tensor], Tensor]  # It takes outputs and labels, and returns the sets.


def plain_regressor(streams: int, device: torch.device) -> Step:
    """Return the step of the mean forecast under a quantile tracker."""
    radii = torch.ones(streams, device=device)

    def step(forecasts: Tensor, labels: Tensor) -> Tensor:
        mean = forecasts.mean(1)
        intervals = torch.stack([mean - radii, mean + radii], -1)
        is_missed = (labels - mean).abs() > radii
        radii.add_(is_missed.float() - ALPHA, alpha=TRACKER_STEP)
        return intervals

    return step


def plain_classifier(streams: int, device: torch.device) -> Step:
    """Return the step of the mean probabilities under a quantile tracker."""
    least_kept = torch.full((streams, 1), 1 / CLASSES, device=device)

    def step(logits: Tensor, labels: Tensor) -> Tensor:
        sets = logits.softmax(-1).mean(1) >= least_kept
        is_covered = sets.gather(1, labels[:, None])
        least_kept.add_(is_covered.float() - (1 - ALPHA), alpha=TRACKER_STEP)
        return sets

    return step


def step_of(head: Head) -> Step:
    def step(outputs: Tensor, labels: Tensor) -> Tensor:
        sets, _ = head(outputs)
        head.update(labels)
        return sets

    return step


def fed(step: Step, outputs: Tensor, labels: Tensor) -> Callable[[], Tensor]:
    """Return a call that gives a step the next of these outputs and labels."""
    inputs = cycle(zip(outputs, labels, strict=True))
    return lambda: step(*next(inputs))


def timed_row(head: Head, plain: Step, outputs: Tensor, labels: Tensor, is_quick: bool) -> Row:
    # A new head issues everything, which is less work, so it first sees some steps.
    for _ in range(1 if is_quick else 32):
        head.replay(outputs, labels)
    contenders = {"call": fed(step_of(head), outputs, labels), "plain": fed(plain, outputs, labels)}
    if is_quick:
        rounds = calls = 1
    else:
        rounds = 15
        calls = 200 if head.num_streams == 1 else 10
    times = median_seconds(contenders, outputs.device, rounds=rounds, calls=calls)
    return {
        "call": f"{type(head).__name__}, a prediction and its update",
        "input": " x ".join(f"{size:,}" for size in outputs.shape[1:]),
        "µs": 1e6 * times["call"],
        "call / plain": times["call"] / times["plain"],
    }


def regressor_row(streams: int, is_quick: bool, device: torch.device) -> Row:
    labels = torch.randn(DISTINCT_STEPS, streams, device=device)
    forecasts = labels[..., None] + torch.randn(DISTINCT_STEPS, streams, MODELS, device=device)
    head = OnlineRegressor(MODELS, ALPHA, num_streams=streams).to(device)
    return timed_row(head, plain_regressor(streams, device), forecasts, labels, is_quick)


def classifier_row(streams: int, is_quick: bool, device: torch.device) -> Row:
    labels = torch.randint(CLASSES, (DISTINCT_STEPS, streams), device=device)
    logits = torch.randn(DISTINCT_STEPS, streams, MODELS, CLASSES, device=device)
    logits += torch.eye(CLASSES, device=device)[labels, None]
    head = OnlineClassifier(MODELS, ALPHA, num_classes=CLASSES, num_streams=streams).to(device)
    return timed_row(head, plain_classifier(streams, device), logits, labels, is_quick)


def rows(is_quick: bool, device: torch.device) -> list[Row]:
    """Time each head on one stream and on many."""
    many = 100 if is_quick else 10_000
    return [
        row(streams, is_quick, device)
        for row in (regressor_row, classifier_row)
        for streams in (1, many)
    ]
