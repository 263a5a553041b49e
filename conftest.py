"""Settings that the tests and the docstring examples share."""

import gc
import importlib.util
import math

import pytest
import torch
from hypothesis import settings

import torchstable as ts

collect_ignore_glob = []
if importlib.util.find_spec("triton") is None:
    collect_ignore_glob += ["torchstable/_kernels/*/cuda/*"]
if importlib.util.find_spec("cvxpylayers") is None:
    collect_ignore_glob += ["torchstable/layers/_cvxpy.py", "tests/layers/test_cvxpy_solver.py"]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

# Tracing and compiling make many objects, which the default would keep searching for garbage.
gc.set_threshold(50_000)


@pytest.fixture(autouse=True)
def _seeded_namespace(doctest_namespace):
    torch.manual_seed(0)
    doctest_namespace.update(math=math, torch=torch, ts=ts)
