"""Every rule, score, promise and operator still gives the results that were pinned.

Rounding differs between processors and versions of torch, so real numbers get a tolerance.
TORCHSTABLE_EXACT_PINS=1 demands every bit, which suits a change that should alter nothing, on a
machine where the pins held exactly before it.

What "auto" learns may change from one release to the next. So where it compared rules, the saved
state must give the pinned sets, and a fresh calibration only sets of about their size.
"""

import functools
import io
import json
import lzma
import math
import os
import re
import statistics
import zipfile

import pytest
import torch

import torchstable as ts
from tests.saved.pinned import OPERATORS, RESULTS, STATES, heads, operators
from tests.saved.pinned.records import flattened

IS_EXACT = os.environ.get("TORCHSTABLE_EXACT_PINS") == "1"
TOLERANCE = 1e-4


@functools.cache
def pinned():
    with lzma.open(RESULTS, "rt") as file:
        return json.load(file)


@functools.cache
def saved_states():
    with lzma.open(STATES) as file:
        return torch.load(io.BytesIO(file.read()))


def is_close(found, expected):
    if isinstance(expected, float) and isinstance(found, float):
        is_alike = math.isclose(found, expected, rel_tol=TOLERANCE, abs_tol=TOLERANCE)
        return is_alike or (math.isnan(found) and math.isnan(expected))
    if not (isinstance(expected, dict) and isinstance(found, dict)):
        return found == expected
    if (found["dtype"], found["shape"]) != (expected["dtype"], expected["shape"]):
        return False
    pairs = zip(found["values"], expected["values"], strict=True)
    return all(is_close(one, other) for one, other in pairs)


def differences(found, expected, is_exact=IS_EXACT):
    """Return the paths at which two flat tables differ."""

    def agrees(path):
        if path.endswith("/state/stamp") or "_extra_state/buffers/" in path:
            return True  # These only repeat what the rule and the other tensors say.
        is_in_header = "_extra_state/" in path
        if is_in_header and (path not in expected or path.endswith("/format_version")):
            return True  # A later format may store more.
        if path not in found or path not in expected:
            return False
        if is_exact:
            return json.dumps(found[path]) == json.dumps(expected[path])
        return is_close(found[path], expected[path])

    return [path for path in expected | found if not agrees(path)]


def assert_as_pinned(result, name):
    found, expected = flattened(result), pinned()[name]
    paths = differences(found, expected)
    details = [f"{path}\n  now {found.get(path)}\n  was {expected.get(path)}" for path in paths[:3]]
    assert not paths, "\n".join([f"These differ: {paths}", *details])


def outcome(name):
    """Compiling a kernel for every case would take minutes, and other tests hold them to the
    reference. Only the exact pins need them, since that is how the pins were made."""
    with ts.use_backend("auto" if IS_EXACT else "reference"):
        return heads.outcome(name)


@pytest.mark.parametrize("name", [name for name in heads.NAMES if name not in saved_states()])
def test_a_head_gives_what_it_gave(name):
    assert_as_pinned(outcome(name), name)


@pytest.mark.parametrize("name", saved_states())
def test_a_saved_head_gives_what_it_gave(name):
    with ts.use_backend("reference"):
        found = flattened(heads.calls_of_saved(name, saved_states()[name]))
    expected = {path: leaf for path, leaf in pinned()[name].items() if "call/" in path}
    assert not differences(found, expected, is_exact=False)


@pytest.mark.parametrize("kind", ["classifier", "regressor"])
def test_auto_learns_sets_as_small_as_it_did(kind):
    """With about 200 points on each side, one case's size moves by several percent."""
    ratios = {}
    with ts.use_backend("reference"):
        for name in filter(lambda name: name.startswith(kind), saved_states()):
            head = heads.calibrated_head(name)
            fresh = heads.mean_size(name, head)
            head.load_state_dict(saved_states()[name])
            ratios[name] = fresh / heads.mean_size(name, head)
    assert {name: ratio for name, ratio in ratios.items() if not 0.8 < ratio < 1.15} == {}
    assert statistics.fmean(ratios.values()) < 1.015


def test_each_case_ended_with_the_rule_that_it_is_for():
    wanted = {name: case.rule for name, case in heads.BATCH.items() if case.rule}
    found = {name: pinned()[name]["/summary/rule"].partition("(")[0] for name in wanted}
    assert found == wanted


def test_no_pinned_case_has_been_dropped():
    assert set(pinned()) == {*heads.NAMES, "operators"}


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("name", ["classifier: MinSE", "regressor: MinSE"])
def test_another_level_would_be_noticed(name, is_exact, monkeypatch):
    monkeypatch.setattr(heads, "OTHER_ALPHA", 0.35)
    paths = differences(flattened(outcome(name)), pinned()[name], is_exact)
    assert {"/at/call/sets", "/at/call/intervals"} & set(paths)


def test_the_operators_give_what_they_gave():
    assert_as_pinned(operators.EveryOperator()(operators.inputs()), "operators")


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch reads no newer torch's programs")
def test_the_exported_program_gives_what_it_gave():
    assert_as_pinned(torch.export.load(OPERATORS).module()(operators.inputs()), "operators")


def test_every_operator_is_in_a_saved_program():
    saved = set()
    for path in OPERATORS.parents[1].rglob("*.pt2"):
        with zipfile.ZipFile(path) as archive:
            graphs = [archive.read(name) for name in archive.namelist() if name.endswith(".json")]
        saved.update(re.findall(r"torch\.ops\.torchstable\.(\w+)", b"".join(graphs).decode()))
    # `torch.ops.torchstable` lists only the operators that something has already looked up.
    names = torch._C._dispatch_get_all_op_names()
    registered = {name.split("::")[1] for name in names if name.startswith("torchstable::")}
    assert registered == saved
