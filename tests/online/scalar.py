"""Each recurrence for one stream, in plain Python, as its authors state it."""

import math
from fractions import Fraction


def hedge(rounds, rate):
    """Yield the weights after each round."""
    totals = [0.0] * len(rounds[0])
    for losses in rounds:
        totals = [total + loss for total, loss in zip(totals, losses, strict=True)]
        yield _mix(totals, rate)[0]


def adahedge(rounds):
    """Yield the weights after each round."""
    totals, gap = [0.0] * len(rounds[0]), 0.0

    def rate():
        return math.log(len(totals)) / gap if gap else math.inf

    for losses in rounds:
        weights, before = _mix(totals, rate())
        totals = [total + loss for total, loss in zip(totals, losses, strict=True)]
        mean = sum(weight * loss for weight, loss in zip(weights, losses, strict=True))
        gap += max(0.0, mean - (_mix(totals, rate())[1] - before))
        yield _mix(totals, rate())[0]


def _mix(totals, rate):
    least = min(totals)
    terms = [1.0 if total == least else math.exp(-rate * (total - least)) for total in totals]
    return [term / sum(terms) for term in terms], least - math.log(sum(terms) / len(terms)) / rate


def aci(scores, alpha, step, window):
    """Yield the threshold that each score meets. `alpha` and `step` are decimal strings."""
    alpha, step = Fraction(alpha), Fraction(step)
    level, past = alpha, []
    for score in scores:
        recent = sorted(past[-window:])
        rank = math.ceil((len(recent) + 1) * (1 - level))
        threshold = -math.inf if level >= 1 else [*recent, math.inf][min(rank - 1, len(recent))]
        yield threshold
        level += step * (alpha - (score > threshold))
        past.append(score)


def quantile_tracker(scores, alpha, step, decay, threshold):
    """Yield the threshold that each score meets."""
    for t, score in enumerate(scores, 1):
        yield threshold
        threshold += step * t**-decay * ((score > threshold) - alpha)


def minse(sizes, prior, scale, tau):
    chances, left = [0.0] * len(sizes), 1.0
    for index in sorted(range(len(sizes)), key=sizes.__getitem__):
        chances[index] = min(left, scale * prior[index] + tau)
        left, tau = left - chances[index], 0.0
    return chances


def draw(sizes, chances, noise):
    for index in sorted(range(len(sizes)), key=sizes.__getitem__):
        noise -= chances[index]
        if noise < 0:
            return index
    raise AssertionError("the chances sum to less than the noise")
