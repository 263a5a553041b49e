"""Large calls that are no call of a head: an exported program, and a selector's draw."""

from collections.abc import Iterator
from functools import partial

import torch

import torchstable as ts
from benchmarks.calls import MINSE, Case, classifier, logits_of, plain_sets


def exported_and_drawn(
    points: int, elements: int, is_quick: bool, device: torch.device
) -> Iterator[Case]:
    classes = 2 if is_quick else 1000
    head = classifier(classes, device)
    logits = logits_of(elements // 4 // classes, classes, device)
    program = ts.export(head, logits[:2]).module()
    for batch in (logits, logits[:256]):
        name = f"exported classifier, {head.summary().rule}"
        yield Case(name, partial(program, batch), partial(plain_sets, batch), batch)

    sizes = torch.rand(points, 8, device=device)
    yield Case("MinSE.sample", partial(MINSE.sample, sizes), partial(sizes.argmin, -1), sizes)
