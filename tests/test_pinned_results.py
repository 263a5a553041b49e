"""Every rule, score, promise and operator still gives the results that were pinned.

Rounding differs between processors and versions of torch, and a fit magnifies it, so real numbers
get a tolerance. TORCHSTABLE_EXACT_PINS=1 demands every bit, which suits a change that should alter
nothing, on a machine where the pins held exactly before it.
"""

import functools
import json
import lzma
import math
import os
import re
import zipfile

import pytest
import torch

import torchstable as ts
from tests.saved.pinned import OPERATORS, RESULTS, heads, operators
from tests.saved.pinned.records import flattened

IS_EXACT = os.environ.get("TORCHSTABLE_EXACT_PINS") == "1"
# A network's training is chaotic: other vector instructions moved its intervals by up to 0.16.
ROUNDING, FITTING, TRAINING = 1e-4, 1e-2, 0.3


@functools.cache
def pinned():
    with lzma.open(RESULTS, "rt") as file:
        return json.load(file)


def is_close(found, expected, tolerance):
    if isinstance(expected, float) and isinstance(found, float):
        is_alike = math.isclose(found, expected, rel_tol=tolerance, abs_tol=tolerance)
        return is_alike or (math.isnan(found) and math.isnan(expected))
    if not (isinstance(expected, dict) and isinstance(found, dict)):
        return found == expected
    if (found["dtype"], found["shape"]) != (expected["dtype"], expected["shape"]):
        return False
    pairs = list(zip(found["values"], expected["values"], strict=True))
    if expected["dtype"] == "torch.bool" and tolerance == FITTING:
        # A class at the very edge of a set may cross it.
        return sum(one != other for one, other in pairs) <= 2
    return all(is_close(one, other, tolerance) for one, other in pairs)


def tolerance_at(path, expected):
    rule = expected.get("/summary/rule")
    if "/comparison/" in path:
        contender = expected[path.rpartition("/")[0] + "/0"]
        return TRAINING if contender == "network" else FITTING
    if rule == "network":
        return math.inf if path == "/state/rule_parameters" else TRAINING
    if rule == "learned blend" and path == "/state/ladder_levels":
        return 0.1  # A level moves by a whole point's weight when two close scores change places.
    return FITTING if rule == "learned blend" or "/size_by_models/" in path else ROUNDING


def differences(found, expected, is_exact=IS_EXACT):
    """Return the paths at which two flat tables differ."""

    def agrees(path):
        is_in_header = "_extra_state/" in path
        if is_in_header and (path not in expected or path.endswith("/format_version")):
            return True  # A later format may store more.
        if path not in found or path not in expected:
            return False
        if is_exact:
            return json.dumps(found[path]) == json.dumps(expected[path])
        return is_close(found[path], expected[path], tolerance_at(path, expected))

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


@pytest.mark.parametrize("name", heads.NAMES)
def test_a_head_gives_what_it_gave(name):
    assert_as_pinned(outcome(name), name)


def test_each_case_ended_with_the_rule_that_it_is_for():
    wanted = {name: case.rule for name, case in heads.BATCH.items() if case.rule}
    found = {name: pinned()[name]["/summary/rule"].partition("(")[0] for name in wanted}
    assert found == wanted


def test_no_pinned_case_has_been_dropped():
    assert set(pinned()) == {*heads.NAMES, "operators"}


@pytest.mark.parametrize("is_exact", [False, True])
@pytest.mark.parametrize("name", ["classifier: learned blend", "regressor: MinSE"])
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
