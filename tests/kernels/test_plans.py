"""Signatures, the cache of plans, and the one check that every back end gets."""

import copy
import gc
import math
import weakref
from unittest.mock import Mock

import pytest
import torch

import torchstable as ts
from tests.head_samples import Case, head_arguments
from tests.plan_samples import PLAN_CASES, assert_one_plan_serves_all_points, operator_for
from torchstable._kernels.dispatch.plans import MOST_PLANS, Plans, signature
from torchstable._kernels.intervals.contract import IntervalScoring
from torchstable._kernels.labels import choose_set, label_conformity, label_head
from torchstable._kernels.labels.contract import Scoring
from torchstable._kernels.rules.contract import Method
from torchstable._kernels.selection import minse

LABELS, INTERVALS = Case("aps", "minse", 5, "groups"), Case("cqr", "blend", 2)


def test_a_signature_ignores_the_points():
    rows = [torch.empty(count, 4, 10) for count in (0, 1, 7)]
    rows += [torch.empty(3, length, 4, 10)[:, -1] for length in (1, 5)]
    rows.append(torch.empty(2, 4, 10, requires_grad=True))
    assert len({signature([each, None], 1) for each in rows}) == 1
    tokens = [torch.empty(batch, length, 9) for batch in (0, 1, 3) for length in (0, 1, 5)]
    assert len({signature([each], 2) for each in (*tokens, tokens[-1][:, :-1])}) == 1


def test_a_signature_tells_all_else_apart():
    rows = torch.empty(3, 4, 4)
    others = [rows.double(), rows.to("meta"), rows.mT, rows[..., :3], rows[..., None]]
    signatures = [signature([each], 1) for each in (rows, *others)]
    signatures += [signature([rows, None], 1), signature([None, rows], 1), signature([rows], 2)]
    assert len({None, *signatures}) == 1 + len(signatures)


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_only_plain_tensors_of_the_same_points_have_a_signature():
    rows = torch.rand(3, 4)
    nested = torch.nested.nested_tensor(list(rows))
    odd = [torch.nn.Parameter(rows), rows._neg_view(), rows.to_sparse(), nested, rows.numpy()]
    for each in (*odd, rows.tolist(), rows[:2], rows[0, 0]):
        assert signature([rows, each], 1) is None
    assert signature([rows], 3) is None


def test_the_cache_is_bounded_and_is_copied_empty():
    plans = Plans()
    assert [plans.add(key, -key) for key in range(3 * MOST_PLANS)][-1] == 1 - 3 * MOST_PLANS
    assert len(plans) <= MOST_PLANS
    assert plans.get(3 * MOST_PLANS - 1) == 1 - 3 * MOST_PLANS
    assert copy.deepcopy(plans) == {}


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("case", PLAN_CASES, ids=str)
def test_one_plan_serves_all_points(case, backend):
    with ts.use_backend(backend):
        assert_one_plan_serves_all_points(case)


def test_a_plan_made_on_one_tensor_twice_serves_two():
    first, second = torch.randn(2, 9, 5)
    arguments = head_arguments(Case("lac", "blend", 5, "list", 2))
    plan = label_head.plan(*(arguments | {"outputs": [first, first]}).values())
    arguments["outputs"] = [first, second]
    found = plan(*(arguments[name] for name in label_head.tensor_names))
    torch.testing.assert_close(found, label_head.reference(*arguments.values()))


def test_calls_and_the_dispatcher_share_a_plan_that_keeps_no_tensor(monkeypatch):
    monkeypatch.setattr(minse, "plans", Plans())
    monkeypatch.setattr(minse, "plan", Mock(side_effect=minse.plan))
    for rows in (1, 0, 40):
        sizes, prior = torch.rand(rows, 3), torch.full((rows, 3), 1 / 3)
        for run in (minse, torch.ops.torchstable.minse):
            torch.testing.assert_close(
                run(sizes, prior, 2.0, 0.0), minse.reference(sizes, prior, 2.0, 0.0)
            )
    assert minse.plan.call_count == 1
    first_sizes = weakref.ref(minse.plan.call_args.args[0])
    minse.plan.reset_mock()
    gc.collect()
    assert first_sizes() is None


def test_a_registered_reference_serves_plans_and_gradients(monkeypatch):
    monkeypatch.setattr(label_head, "_registered_reference", None)
    arguments = head_arguments(LABELS)
    label_head.register_reference(lambda *_: "registered")
    with ts.use_backend("reference"):
        assert label_head(*arguments.values()) == "registered"
    arguments["outputs"][0].requires_grad_()
    assert label_head(*arguments.values()) == "registered"


def test_the_reference_draws_among_more_candidates_than_the_kernel_can():
    arguments = (
        torch.rand(9, 65, 4) < 0.5,
        None,
        torch.rand(9),
        Method("minse", 0, 1.3, 0.07),
        False,
    )
    torch.testing.assert_close(choose_set(*arguments), choose_set.reference(*arguments))


def _through_the_dispatcher(operator, *arguments):
    parts = [each if isinstance(each, tuple) else (each,) for each in arguments]
    return operator.overload(*(field for part in parts for field in part))


@pytest.mark.parametrize("route", ["cpu", "reference", "cuda", "dispatcher", "gradient"])
@pytest.mark.parametrize(
    ("case", "name", "edit", "message"),
    [
        (LABELS, "outputs", lambda x: [x[0][:, 0], x[0][:9, 1], x[0][:, 2]], "outputs must"),
        (LABELS, "outputs", lambda x: [x[0][:, 0, 0]], "outputs must"),
        (LABELS, "thresholds", lambda table: table[:, :2], "thresholds must"),
        (LABELS, "thresholds", lambda table: table[:0], "thresholds must"),
        (LABELS, "group_ids", lambda ids: ids[:2], "group_ids must"),
        (LABELS, "groups", lambda ids: ids[:9], "groups must"),
        (LABELS, "noise", lambda noise: noise[:9], "noise must"),
        (LABELS, "draws", lambda _: None, "draws must"),
        (LABELS, "prior", lambda _: torch.rand(2), "prior must"),
        (LABELS, "parameters", lambda _: torch.rand(2), "parameters must"),
        (LABELS, "method", lambda _: Method("median"), "method must"),
        (LABELS, "method", lambda _: Method(""), "method must"),
        (LABELS, "method", lambda x: x._replace(power=math.pi), "power must"),
        (LABELS, "scoring", lambda x: x._replace(kind=3), "kind must"),
        (INTERVALS, "parameters", lambda _: None, "parameters must"),
        (INTERVALS, "method", lambda _: Method("mode"), "method must"),
        (INTERVALS, "method", lambda _: Method("single"), "one candidate"),
        (INTERVALS, "method", lambda x: x._replace(power=0.5), "power must"),
        (INTERVALS, "scoring", lambda _: IntervalScoring("relative"), "score must"),
    ],
)
def test_a_wrong_argument_raises_on_every_route(case, name, edit, message, route):
    """The check comes before the choice of a back end, so "cuda" needs no GPU here."""
    operator, arguments = operator_for(case), head_arguments(case)
    operator(*arguments.values())  # A plan in the cache must not let the wrong call through.
    arguments["outputs"][0].requires_grad_(route == "gradient")
    wrong = (arguments | {name: edit(arguments[name])}).values()
    backend = route if route in ("cpu", "reference", "cuda") else "auto"
    run = _through_the_dispatcher if route == "dispatcher" else type(operator).__call__
    with ts.use_backend(backend), pytest.raises(ValueError, match=message):
        run(operator, *wrong)


def test_the_other_operators_check_their_settings_and_devices():
    logits, labels = torch.rand(4, 2, 3), torch.zeros(4, dtype=torch.int64)
    scoring = Scoring(0, 0.0, 0, True, False)
    with pytest.raises(ValueError, match="power must"):
        label_conformity(logits, labels, None, None, 0.3, scoring)
    with pytest.raises(ValueError, match="on one device"):
        label_conformity(logits, labels.to("meta"), None, None, 1.0, scoring)
    with pytest.raises(ValueError, match="method must"):
        choose_set(logits > 0.5, None, labels, Method("given"), False)
