"""Check that one plan of a head's operator serves any points, on any back end."""

import torch
from torch.utils._pytree import tree_map_only

from tests.head_samples import SCORES, Case, head_arguments
from torchstable._kernels.dispatch.plans import signature
from torchstable._kernels.intervals import interval_head
from torchstable._kernels.labels import label_head

PLAN_CASES = [
    Case("lac", "blend", 2, count=4),
    Case("aps", "minse", 4, "positions groups prior"),
    Case("lac", "blend", 7, "planes"),
    Case("absolute", "blend", 1, "list bfloat16"),
    Case("absolute", "minse", 1, "hard groups"),
    Case("cqr", "single", 2, "hard groups positions"),
]
_PER_POINT = ("outputs", "groups", "noise", "draws")


def operator_for(case):
    return label_head if case.score in SCORES else interval_head


def _parts_of(case, device):
    """Yield the arguments for several parts of a case's points. The first is a single point."""
    whole = tree_map_only(torch.Tensor, lambda x: x.to(device), head_arguments(case))
    one, none, rest, gaps = slice(1), slice(0), slice(1, None), slice(None, None, 2)
    parts = [(one,), (none,), (slice(None),), (rest,), (gaps,)]
    if whole["point_axes"] == 2:
        parts = [
            (one, one),
            (rest, none),
            (none, rest),
            (rest, slice(None)),
            (gaps, gaps),
            (rest, one),
        ]
    per_point = {name: whole[name] for name in _PER_POINT if name in whole}
    for part in parts:
        yield whole | tree_map_only(torch.Tensor, lambda x, part=part: x[part], per_point)


def assert_one_plan_serves_all_points(case, device="cpu"):
    operator, calls = operator_for(case), list(_parts_of(case, device))
    signatures = {
        signature([*each["outputs"], each["groups"], each["draws"]], each["point_axes"])
        for each in calls
    }
    assert len(signatures) == 1
    assert None not in signatures
    plan = operator.plan(*calls[0].values())
    for call in calls:
        found = plan(*(call[name] for name in operator.tensor_names))
        expected = operator.reference(*call.values())
        torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5, equal_nan=True)
