"""The reference's pools: outputs [n, K, D] to those [n, 1, D] of one candidate."""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

from torchstable._core.chunks import in_chunks
from torchstable._kernels.intervals.contract import (
    LEAST_SCALE,
    LEAST_SPREAD,
    LEAST_WEIGHT,
    LEVEL_REACH,
    LOG_SCALE_REACH,
    REACH,
    ROUNDING,
    split_network,
    split_shaped,
)
from torchstable._kernels.rules.contract import BLEND, NETWORK, SHAPED, Pool, split_gate


class Pooled(NamedTuple):
    """The outputs, the margin [n, 1, 1] for rounding, and their drift [n, 1].

    Another implementation may move the centre by MARGIN times the drift.
    """

    outputs: Tensor
    margin: Tensor
    drift: Tensor


def pooled(score: str, outputs: Tensor, pool: Pool) -> Pooled:
    if pool.parameters is None:
        middle = median(outputs)
        return Pooled(middle, torch.zeros_like(middle[..., :1]), torch.zeros_like(middle[..., 0]))
    mix = {BLEND: _blend, SHAPED: _shaped, NETWORK: _network}[pool.method.method]
    mixed, magnitude, drift = mix(score, outputs, pool.parameters.to(outputs.dtype))
    return Pooled(mixed, ROUNDING * torch.finfo(outputs.dtype).eps * magnitude[..., None], drift)


def median(values: Tensor) -> Tensor:
    """Take the median along the second axis, and keep that."""
    ordered, count = values.sort(1).values, values.shape[1]
    middle = (ordered[:, (count - 1) // 2, None] + ordered[:, count // 2, None]) * 0.5
    return middle.masked_fill(values.isnan().any(1, keepdim=True), torch.nan)


def centres(score: str, outputs: Tensor) -> Tensor:
    return (outputs[..., 0] + outputs[..., 1]) * 0.5 if score == "cqr" else outputs[..., 0]


def spreads(score: str, outputs: Tensor) -> Tensor:
    """Return how unsure each model says that it is, [n, K]."""
    if score == "absolute":
        return torch.ones_like(outputs[..., 0])
    claimed = outputs[..., 1] if score == "scaled" else (outputs[..., 1] - outputs[..., 0]).abs()
    # A model that claims no error at all would take all the weight, so it counts as least sure.
    return claimed.amax(1, keepdim=True).where(claimed <= 0, claimed).clamp(min=LEAST_SCALE)


def _weights(scaled: Tensor, gate: Tensor) -> Tensor:
    """Take the spreads [n, K] times their factors."""
    bias, sharpness, _ = split_gate(gate)
    # The logarithm of a ratio is small where the weight is large, and so is its error.
    ratios = scaled / scaled.amin(1, keepdim=True).detach()
    return (bias - sharpness * ratios.log()).softmax(1)


def _mean(weights: Tensor, terms: Tensor) -> Tensor:
    return (weights * terms).masked_fill(weights < LEAST_WEIGHT, 0).sum(1, keepdim=True)


def _blend(score: str, outputs: Tensor, gate: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    scaled = spreads(score, outputs) * split_gate(gate)[2]
    mean = functools.partial(_mean, _weights(scaled, gate)[..., None])
    values, positions = outputs, outputs.shape[-1]
    if score == "scaled":
        values, positions = torch.stack([outputs[..., 0], scaled], -1), 1
    # The second pass takes out the rounding of the first, which would grow with K.
    rough = mean(values)
    gaps = values - rough
    magnitude, drift = (mean(each[..., :positions].abs()).amax(-1) for each in (values, gaps))
    return rough + mean(gaps), magnitude, drift


def _shaped(score: str, outputs: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    gate, origins, gains, slopes, lean, tilt = split_shaped(parameters)
    values, scaled = centres(score, outputs), spreads(score, outputs) * split_gate(gate)[2]
    mean = functools.partial(_mean, _weights(scaled, gate))
    # The mean stays in two parts, so that a large offset costs the features no digits.
    rough = mean(values)
    rest = mean(values - rough)
    distance = mean((values - rough - rest).abs())
    logs = (
        ((torch.cat([mean(scaled), distance], 1) - origins[:2]) * gains[:2])
        .clamp(min=LEAST_SCALE)
        .log()
    )
    level = ((rough - origins[2] + rest) * gains[2]).clamp(-LEVEL_REACH, LEVEL_REACH)
    log_scale = (torch.cat([logs, level], 1) * slopes).sum(1, keepdim=True)
    scale = log_scale.clamp(-LOG_SCALE_REACH, LOG_SCALE_REACH).exp()
    shift = rest + lean * scale + tilt * level
    drift = distance * (1 + (tilt * gains[2]).abs()) + (lean * scale).abs() + (tilt * level).abs()
    return torch.stack([rough + shift, scale], -1), mean(values.abs()), drift


def network_features(centres: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """Return the median [n, 1] and the features [n, K + 2]."""
    middle = median(centres)
    gaps = ((centres - middle) / units[2]).clamp(-REACH, REACH)
    spread = (gaps.abs().mean(1, keepdim=True) + LEAST_SPREAD).log()
    return middle, torch.cat(
        [gaps, ((middle - units[0]) * units[1]).clamp(-REACH, REACH), spread], 1
    )


def _network(score: str, outputs: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    count = outputs.shape[1]
    units, first, second = split_network(parameters, count)
    middle, features = network_features(centres(score, outputs), units)

    def layer(inputs: Tensor, weights: Tensor) -> Tensor:
        """Points come last, for speed. A matrix product could run in TF32, or under autocast."""
        return (weights[..., :-1, None] * inputs[:, None]).sum(2) + weights[..., -1:]

    def run(features: Tensor) -> Tensor:
        inputs = features.T.contiguous()[None]
        found = layer(layer(inputs, first).relu(), second)
        moves = (found[:, :count].softmax(1) * inputs[:, :count]).sum(1) + found[:, count]
        return torch.stack([moves.mean(0), found[:, -1].clamp(-REACH, REACH).mean(0).exp()], -1)

    # The cost of one network, not of all: in smaller chunks, the calls would take most of the time.
    move, scale = in_chunks(run, features, row_cost=first[0].numel()).split(1, -1)
    mean = middle + units[2] * move
    drift = units[2] * (1 + move.abs() + features[:, :count].abs().amax(1, keepdim=True))
    return torch.stack([mean, scale], -1), mean.abs(), drift
