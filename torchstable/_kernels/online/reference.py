"""One step of each recurrence, for all streams at once. `contract` explains the terms."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._kernels.online.contract import (
    CLIP,
    COUNT,
    DISAGREEMENT,
    DOUBT,
    ERROR_CLIP,
    ERROR_RATE,
    ERRORS,
    FAST,
    FAST_RATE,
    HALVING_DELAY,
    HASTE,
    IDLE_DEPTH,
    IDLE_HITS,
    LAG,
    LEAST_PRESSURE,
    LEAST_SHARE,
    MOST_GUESS,
    MOST_PRESSURE,
    MOST_RATIO,
    MOST_SURPRISE,
    PATIENCE,
    SHARE_RATE,
    SHARPNESS,
    SLOW,
    SPAN,
    Cuts,
    Radii,
    RadiusSettings,
)


def follow(
    trends: Tensor,
    values: Tensor,
    rate: float,
    trusted: Tensor | None = None,
    pace: Tensor | float = 1.0,
) -> Tensor:
    """Return trends [..., 3] after values [...], which up to `trusted` are never clipped."""
    slow, fast, count = trends.unbind(-1)
    limit = CLIP * torch.maximum(slow, fast)
    if trusted is not None:
        limit = torch.maximum(limit, trusted)
    clipped = torch.minimum(values, limit).where(count > 0, values)
    count = count + 1
    even_rate = count.reciprocal()
    fast = fast + even_rate.clamp(min=FAST_RATE * pace) * (clipped - fast)
    slow = slow + even_rate.clamp(min=rate * pace) * (clipped - slow)
    slow = torch.minimum(slow, LAG * fast)
    return torch.stack([slow, fast, count], -1).where(values[..., None] > 0, trends)


def expected_losses(trends: Tensor) -> Tensor:
    """Return each model's mean loss [S, K]. One with no record counts as the worst."""
    means = trends[..., SLOW]
    worst = means.amax(-1, keepdim=True)
    return means.where(means > 0, worst.where(worst > 0, 1))


def weigh(trends: Tensor, costs: Tensor, is_present: Tensor) -> Tensor:
    """Return weights [S, K] that fall with the costs. They are NaN if no model is present."""
    count = trends[..., COUNT].amax(-1, keepdim=True)
    logits = costs.log() * (-SHARPNESS * count / (count + PATIENCE))
    weights = (logits - logits.where(is_present, -math.inf).amax(-1, keepdim=True)).exp()
    weights = weights.where(is_present, 0)
    return weights / weights.sum(-1, keepdim=True)


def next_guesses(trends: Tensor, hints: Tensor) -> Tensor:
    """Return the guesses [S, 4] at the next errors, given hints [S, 2]."""
    means = trends[:, ERRORS, : FAST + 1]
    slow = means[:, SLOW]
    factors = torch.stack([slow / trends[:, DISAGREEMENT, SLOW], trends[:, DOUBT, SLOW]], -1)
    hinted = torch.minimum(hints * factors, MOST_GUESS * means.amax(-1, keepdim=True))
    is_telling = (hints > 0) & (trends[:, DISAGREEMENT:, SLOW] > 0)
    return torch.cat([means, hinted.where(is_telling, slow[:, None])], -1)


def next_radii(state: Radii, guesses: Tensor, settings: RadiusSettings, delays: Tensor) -> Tensor:
    """Return the radii [S] that go with the guesses [S, 4]."""
    seen = state.seen.to(guesses.dtype)
    delays = delays.to(guesses.dtype)
    lags = 1 + delays
    pressure = state.excess * _gains(settings, delays) * (1 + HASTE / ((seen + 10) * lags)).sqrt()
    stretch = settings.normal * (1 + lags.sqrt() / seen) * pressure.sinh().exp()
    radii = (state.shares * guesses).sum(-1) * stretch
    return radii.where((seen > 0) & (pressure < MOST_PRESSURE), math.inf)


def learn_radii(
    state: Radii,
    errors: Tensor,
    is_missed: Tensor,
    hints: Tensor,
    guesses: Tensor,
    radii: Tensor,
    settings: RadiusSettings,
    delays: Tensor,
) -> Radii:
    """Take in errors [S], NaN where there is none, with what was issued for them."""
    is_counted = ~errors.isnan()
    disagreement, doubt = hints.unbind(-1)
    delays = delays.to(errors.dtype)
    pace = 1 / (1 + delays[:, None]).sqrt()
    ratios = (errors / doubt).clamp(max=MOST_RATIO).where(doubt > 0, 0)
    values = torch.stack([errors, disagreement.where(errors > 0, 0), ratios], -1)
    trusted = pad((ERROR_CLIP * radii).nan_to_num(posinf=0)[:, None], (0, 2))

    units = (state.shares * guesses).sum(-1, keepdim=True)
    surprise = (errors[:, None] / units - 1).clamp(max=MOST_SURPRISE)
    leads = (guesses / units - 1).clamp(max=MOST_SURPRISE)
    shares = state.shares * (1 + SHARE_RATE * pace * surprise * leads)
    shares = (shares / shares.sum(-1, keepdim=True)).clamp(min=LEAST_SHARE)

    hits = (state.hits + (errors == 0)).masked_fill(errors > 0, 0)
    floors = LEAST_PRESSURE / _gains(settings, delays)
    floors = floors.where(hits <= IDLE_HITS / settings.alpha, IDLE_DEPTH * floors)
    return Radii(
        trends=follow(state.trends, values, ERROR_RATE, trusted, pace),
        shares=shares.where((errors[:, None] > 0) & (units > 0), state.shares),
        excess=_next_excess(state.excess, is_missed, is_counted, settings.alpha, floors),
        seen=state.seen + is_counted,
        hits=hits,
    )


def _gains(settings: RadiusSettings, delays: Tensor) -> Tensor:
    return settings.gain / (1 + delays / HALVING_DELAY)


def next_cuts(state: Cuts, alpha: float, delays: Tensor) -> Tensor:
    """Return the largest score [S] that a set keeps."""
    spans = SPAN + delays.to(state.excess.dtype)
    count = state.seen.clamp(max=state.ordered.shape[-1])
    above = ((count + 1) * (alpha * (1 - state.excess / spans))).floor().long()
    places = (count - above.clamp(min=1)).clamp(min=0)
    return state.ordered.gather(-1, places[:, None])[:, 0].where(state.excess < spans, math.inf)


def learn_cuts(state: Cuts, scores: Tensor, cuts: Tensor, alpha: float, delays: Tensor) -> Cuts:
    """Take in the labels' scores [S], NaN where there is none, with the cuts issued for them."""
    is_counted = ~scores.isnan()
    seen = state.seen + is_counted
    recent, ordered = slide(state.recent, state.ordered, seen, scores, is_counted)
    spans = SPAN + delays.to(state.excess.dtype)
    floors = -spans.where(cuts > -math.inf, IDLE_DEPTH * spans)
    excess = _next_excess(state.excess, scores > cuts, is_counted, alpha, floors)
    return Cuts(recent, ordered, excess, seen)


def _next_excess(
    excess: Tensor, is_missed: Tensor, is_counted: Tensor, alpha: float, floors: Tensor
) -> Tensor:
    moved = excess + (is_missed.to(excess.dtype) - alpha)
    return torch.maximum(moved, torch.minimum(excess, floors)).where(is_counted, excess)


def slide(
    recent: Tensor, ordered: Tensor, steps: Tensor, scores: Tensor, is_counted: Tensor
) -> tuple[Tensor, Tensor]:
    """Add the counted scores [...], each its `steps`-th, to a ring [..., W] and its sorted twin."""
    slot = ((steps - 1) % recent.shape[-1])[..., None]
    oldest = recent.gather(-1, slot)
    newest = scores.to(oldest.dtype)[..., None].where(is_counted[..., None], oldest)
    return recent.scatter(-1, slot, newest), _replace_in_order(ordered, oldest, newest)


def _replace_in_order(ordered: Tensor, old: Tensor, new: Tensor) -> Tensor:
    """Swap one value of each ascending row for another, in time linear in the row."""
    rest = ordered[..., :-1].where(ordered[..., :-1] < old, ordered[..., 1:])
    fences = pad(rest, (1, 1), value=math.inf)
    fences[..., 0] = -math.inf
    return new.clamp(fences[..., :-1], fences[..., 1:])
