"""What users stored with a release still opens, and gives what it gave."""

import ast
import copy
import functools
from pathlib import Path

import pytest
import torch

import torchstable as ts
from tests.saved import cases
from torchstable._state import FORMAT_VERSION

SAVED = Path(__file__).parent / "saved"
every_version = pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
every_case = pytest.mark.parametrize("name", cases.BUILDERS)


@functools.cache
def states(version):
    return torch.load(SAVED / f"states_v{version}.pt", weights_only=True)


def pickles(version):
    return torch.load(SAVED / f"pickles_v{version}.pt", weights_only=False)


def skip_if_newer(version, name):
    if name not in states(version):
        pytest.skip(f"{name} is newer than the files of version {version}")


def saved_case(version, name):
    """Return a state, a probe and its results."""
    skip_if_newer(version, name)
    return copy.deepcopy(states(version)[name])


def assert_gives_what_it_gave(module, name, version):
    _, probe, expected = saved_case(version, name)
    torch.testing.assert_close(cases.results(name, module, *probe), expected, equal_nan=True)


def test_the_cases_hold_every_public_module():
    public = [
        getattr(space, name) for space in (ts, ts.layers, ts.online) for name in space.__all__
    ]
    modules = {each for each in public if isinstance(each, type) and hasattr(each, "state_dict")}
    assert modules - {ts.Selector} == {type(build()) for build in cases.BUILDERS.values()}


@every_version
@every_case
def test_a_state_dict(name, version):
    module = cases.BUILDERS[name]()
    module.load_state_dict(saved_case(version, name)[0])
    assert_gives_what_it_gave(module, name, version)


@every_version
@every_case
def test_a_pickled_module(name, version):
    skip_if_newer(version, name)
    module = pickles(version)[name]
    cases.BUILDERS[name]().load_state_dict(module.state_dict())  # The settings have survived.
    assert_gives_what_it_gave(module, name, version)


@every_version
def test_pickled_results(version):
    saved = pickles(version)
    assert saved["summary"] == saved["classifier"].summary()
    assert isinstance(saved["sets"], ts.SelectedSets)
    assert isinstance(saved["report"], ts.online.Report)


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch reads no newer torch's programs")
@every_version
@pytest.mark.parametrize(("stem", "name"), [("selectors", "MinSE"), ("heads", "classifier")])
def test_an_exported_program(stem, name, version):
    extras = {"expected": ""}
    program = torch.export.load(SAVED / f"exported_{stem}_v{version}.pt2", extra_files=extras)
    results = program.module()(states(version)[name][1][0])
    found = torch.cat([part.flatten() for pair in results for part in pair])
    assert found.tolist() == pytest.approx(ast.literal_eval(extras["expected"]), abs=1e-6)
