"""Label sets from the conformities of all classes."""

import dataclasses

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstable._core.chunks import in_chunks
from torchstable._core.devices import probability_dtype
from torchstable._core.sets import label_counts, rank_last, take_candidate
from torchstable._core.sorting import stable_sort
from torchstable._kernels.labels.contract import APS, LAC, NEGLIGIBLE, Scoring
from torchstable._kernels.rules.contract import BLEND, MARGIN, Method, Pool, split_gate
from torchstable._kernels.rules.reference import Source, all_sizes, draw, follow


def label_head(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    parameters: Tensor | None,
    prior: Tensor | None,
    noise: Tensor | None,
    draws: Tensor | None,
    method: Method,
    scoring: Scoring,
    point_axes: int,
    classes_first: bool,
) -> tuple[Tensor, Tensor]:
    source = Source(
        outputs,
        thresholds,
        groups,
        group_ids,
        scoring.width(outputs[0].shape),
        point_axes,
        classes_first,
    )
    return follow(LabelSets(scoring), source, parameters, prior, noise, draws, method)


def label_sizes(
    outputs: list[Tensor],
    thresholds: Tensor,
    groups: Tensor | None,
    group_ids: Tensor | None,
    noise: Tensor | None,
    scoring: Scoring,
    point_axes: int,
) -> Tensor:
    source = Source(
        outputs, thresholds, groups, group_ids, scoring.width(outputs[0].shape), point_axes
    )
    return all_sizes(LabelSets(scoring), source, noise)


def label_conformity(
    outputs: Tensor,
    labels: Tensor,
    gate: Tensor | None,
    noise: Tensor | None,
    power: float,
    scoring: Scoring,
) -> Tensor:
    def measure(outputs: Tensor, labels: Tensor, noise: Tensor | None) -> Tensor:
        pool = None if gate is None else Pool(Method(BLEND, power=power), gate)
        chances, labels = LabelSets(scoring).candidates(outputs, pool), labels[:, None, None]
        outputs = both_classes(outputs, scoring)
        own, classes = chances.take_along_dim(labels, -1), _class_numbers(chances)
        is_twin = outputs == outputs.take_along_dim(labels, -1)
        is_twin = is_twin if gate is None else is_twin.all(1, keepdim=True)
        is_before = (classes < labels).where(is_twin, chances >= own * (1 - MARGIN) - NEGLIGIBLE)
        ranks = is_before.sum(-1, keepdim=True, dtype=chances.dtype)
        after = chances.masked_fill(is_before | (classes == labels), 0).sum(-1, keepdim=True)
        found = conformities_at(scoring, chances, ranks, own, after, noise)
        return found.masked_fill(chances[..., :1].isnan(), torch.inf)[..., 0]

    return in_chunks(measure, outputs, labels, noise)


def choose_set(
    masks: Tensor, prior: Tensor | None, draws: Tensor | None, method: Method, allow_empty: bool
) -> tuple[Tensor, Tensor]:
    counts = label_counts(masks)
    index = draw(counts if allow_empty else rank_last(counts, counts == 0), prior, draws, method)
    return take_candidate(masks, index).contiguous(), index


@dataclasses.dataclass(frozen=True)
class LabelSets:
    """The `SetKind` of the built-in scores. Its candidates are probabilities [n, M, C]."""

    scoring: Scoring

    def candidates(self, outputs: Tensor, pool: Pool | None) -> Tensor:
        return probabilities(outputs.to(probability_dtype(outputs)), pool, self.scoring)

    def sizes(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        return self.sets(candidates, thresholds, noise).sum(-1, dtype=torch.float32)

    def sets(self, candidates: Tensor, thresholds: Tensor, noise: Tensor | None) -> Tensor:
        """A row with a NaN is all NaN, and so keeps every class."""
        scoring, cuts = (
            self.scoring.lenient(),
            (1 - torch.atleast_3d(thresholds)).to(candidates.dtype),
        )
        cuts = torch.minimum(cuts * (1 - MARGIN), cuts * (1 + MARGIN)) - scoring.absolute_margin(
            cuts.dtype
        )
        if scoring.kind == LAC:
            is_out = candidates < cuts
            return ~(
                is_out
                if scoring.allow_empty
                else is_out.scatter(-1, candidates.argmax(-1, keepdim=True), False)
            )
        ranked, order = stable_sort(candidates, descending=True)
        ranks = torch.arange(ranked.shape[-1], dtype=ranked.dtype, device=ranked.device)
        after = pad(ranked, (0, 1)).flip(-1).cumsum(-1).flip(-1)[..., 1:]
        found = conformities_at(scoring, candidates, ranks, ranked, after, noise)
        return ~(found.scatter(-1, order, found) < cuts)


def probabilities(outputs: Tensor, pool: Pool | None, scoring: Scoring) -> Tensor:
    """Return the probabilities [n, K, C], or their blend [n, 1, C] by a gate [..., 2K + 1]."""
    outputs = both_classes(outputs, scoring)
    if pool is None or pool.parameters is None:
        return _normalised(_leads(outputs).exp()) if scoring.from_logits else _given(outputs)
    (bias, sharpness, factors), power = (
        split_gate(pool.parameters.to(outputs.dtype)),
        pool.method.power,
    )
    if power == 1 and not scoring.from_logits:
        roots = _given(outputs)
    else:
        logits = (
            outputs if scoring.from_logits else outputs.masked_fill(outputs < NEGLIGIBLE, 0).log()
        )
        roots = (_leads(logits) * (power * factors[..., None])).exp()
        roots = roots / _raised(roots, power).sum(-1, keepdim=True) ** power
    sureness = roots.amax(-1).clamp(min=NEGLIGIBLE).log() / power
    mixed = ((bias + sharpness * sureness).softmax(-1)[..., None] * roots).sum(1, keepdim=True)
    return mixed if power == 1 else _normalised(_raised(mixed, power))


def _raised(roots: Tensor, power: float) -> Tensor:
    """Undo a power. Squares are several times as fast as a general one."""
    return roots if power == 1 else _raised(roots * roots, 2 * power)


def both_classes(outputs: Tensor, scoring: Scoring) -> Tensor:
    if not scoring.binary:
        return outputs
    outputs = outputs.to(probability_dtype(outputs))
    return torch.cat(
        [torch.zeros_like(outputs) if scoring.from_logits else 1 - outputs, outputs], -1
    )


def _given(chances: Tensor) -> Tensor:
    chances = chances.clamp(min=0)
    return chances + chances.sum(-1, keepdim=True) * 0  # This spreads a NaN.


def _leads(logits: Tensor) -> Tensor:
    largest = torch.finfo(logits.dtype).max  # Infinite logits tie among themselves.
    logits = logits.clamp(-largest, largest)
    return logits - logits.amax(-1, keepdim=True)


def _normalised(weights: Tensor) -> Tensor:
    """`softmax` adds in one pass, which loses the small terms of a long row."""
    return weights / weights.sum(-1, keepdim=True)


def is_sure(chances: Tensor, allow_empty: bool) -> Tensor:
    """Mark the top class unless sets may be empty, and all classes of a row with a NaN."""
    if allow_empty:
        return chances[..., :1].isnan()
    return chances[..., :1].isnan() | (_class_numbers(chances) == chances.argmax(-1, keepdim=True))


def conformities_at(
    scoring: Scoring,
    row: Tensor,
    ranks: Tensor,
    chances: Tensor,
    after: Tensor,
    noise: Tensor | None,
) -> Tensor:
    """Take classes of these ranks and chances, with the probability `after` them in their row."""
    uniform = 1.0 if noise is None else noise.to(row.dtype)[:, None, None]
    if scoring.kind == LAC:
        found = chances
    elif scoring.kind == APS:
        found = after + (1 - uniform) * chances
        if scoring.weight:
            found = found - scoring.weight * (ranks + (1 - scoring.free_ranks)).clamp(min=0)
        if not scoring.from_logits:
            found = found + (1 - row.sum(-1, keepdim=True))
    else:
        top = row.amax(-1, keepdim=True)
        found = 1 - (uniform * top).where(ranks == 0, top + (ranks - 1 + uniform) * scoring.weight)
    return found if scoring.allow_empty else found.masked_fill(ranks == 0, torch.inf)


def _class_numbers(chances: Tensor) -> Tensor:
    return torch.arange(chances.shape[-1], device=chances.device)
