"""While one thread replaces a head's calibration, another's calls see the old one or the new one.

A thread can be interrupted between any two lines. These tests do that in turn, at each of them.
"""

import copy
import itertools
import sys

import pytest
import torch

import torchstable as ts
from tests.heads.data import seeded

INPUT = torch.tensor([[0.0, 100.0]])


def data(good_model):
    """Only one of two models is any good, so max_models=1 keeps that one."""
    targets = 0.1 * (1 + good_model) * torch.randn(60, generator=seeded())
    forecasts = torch.full((60, 2), 50.0)
    forecasts[:, good_model] = 0
    return forecasts, targets


def keeping(good_model):
    head = ts.ConformalRegressor(0.2, max_models=1, blend=False)
    return head.calibrate(*data(good_model), generator=seeded())


def with_prior(favoured_model):
    prior = [0.0, 1.0] if favoured_model else [1.0, 0.0]
    head = ts.ConformalRegressor(0.2, selector=ts.MinSE(0.0, prior=prior), recalibrate=False)
    return head.calibrate(*data(favoured_model))


def interrupted(work, interruption):
    """Run `work`, and call `interruption` before each of its lines in this package."""

    def trace(frame, event, argument):
        if not frame.f_globals.get("__name__", "").startswith("torchstable"):
            return None
        interruption()
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        return work()
    finally:
        sys.settrace(before)


def answer(head):
    return tuple(head(INPUT).intervals[0].tolist())


@pytest.mark.parametrize(
    ("build", "swap"),
    [
        (keeping, lambda head, new: head.load_state_dict(new.state_dict())),
        (with_prior, lambda head, new: head.load_state_dict(new.state_dict())),
        (keeping, lambda head, new: head.calibrate(*data(1), generator=seeded())),
    ],
    ids=["load", "load a prior", "calibrate"],
)
def test_calls_during_a_swap(build, swap):
    head, new, seen = build(0), build(1), []
    before = answer(head)
    interrupted(lambda: swap(head, new), lambda: seen.append(answer(head)))
    assert [each for each, _ in itertools.groupby(seen)] == [before, answer(new)]
    assert answer(head) == answer(new)


@pytest.mark.parametrize("in_a_model", [False, True])
def test_a_swap_during_a_call(in_a_model):
    old, new = keeping(0), keeping(1)
    state, seen = new.state_dict(), set()
    columns = [torch.nn.Linear(2, 1, bias=False) for _ in range(2)]
    for number, column in enumerate(columns):
        column.weight.data = torch.eye(2)[number, None]

    for line in itertools.count():
        head, lines = copy.deepcopy(old), itertools.count()
        module = ts.ConformalModel(columns, head).eval() if in_a_model else head

        def swap_once(head=head, line=line, lines=lines):
            if next(lines) == line:
                head.load_state_dict(state)

        with torch.no_grad():
            seen.add(interrupted(lambda module=module: answer(module), swap_once))
            if next(lines) <= line:
                break
            assert answer(module) == answer(new)
        if line == 150:  # By now the call has long held all that it will read.
            break
    assert seen == {answer(old), answer(new)}


def test_a_load_that_a_hook_stops_changes_nothing():
    def refuse(*_):
        raise OSError

    head = with_prior(0)
    before = copy.deepcopy(head.state_dict())
    head.register_load_state_dict_pre_hook(refuse)
    with pytest.raises(OSError):  # noqa: PT011
        head.load_state_dict(with_prior(1).state_dict())
    torch.testing.assert_close(head.state_dict(), before)
