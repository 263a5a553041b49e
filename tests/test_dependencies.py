"""Where cvxpylayers is installed by default, and what happens without it."""

import pickle
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import torchstable as ts

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]


@pytest.mark.parametrize(
    ("system", "machine", "python", "has_wheels"),
    [
        ("linux", "x86_64", "3.11", True),
        ("linux", "x86_64", "3.13", True),
        ("darwin", "arm64", "3.13", True),
        ("linux", "x86_64", "3.14", False),
        ("darwin", "arm64", "3.14", False),
        ("linux", "aarch64", "3.11", False),
        ("win32", "AMD64", "3.11", False),
    ],
)
def test_the_whole_extra_is_a_default_just_where_it_has_wheels(system, machine, python, has_wheels):
    place = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    defaults = {
        f"{each.name}{each.specifier}"
        for each in map(Requirement, PROJECT["dependencies"])
        if each.marker is None or each.marker.evaluate(place)
    }
    extra = set(PROJECT["optional-dependencies"]["cvxpylayers"])
    assert defaults & extra == (extra if has_wheels else set())


def test_a_stored_layer_opens_without_the_extra_and_its_error_names_it(monkeypatch):
    for name in ("clarabel", "cvxpy", "diffcp", "cvxpylayers.torch"):
        monkeypatch.setitem(sys.modules, name, None)
    monkeypatch.delitem(sys.modules, "torchstable.layers._cvxpy", raising=False)
    stored = pickle.dumps(ts.layers.MinSELayer(2, eta=0.0, smoothing=0.1, solver="cvxpylayers"))
    layer = pickle.loads(stored)
    with pytest.raises(ImportError, match=r"solver='native'.*torchstable\[cvxpylayers\]"):
        layer([1.0, 2.0])
    layer.solver = "native"
    assert layer([1.0, 2.0]).tolist() == pytest.approx([0.5, 0.5])
