"""Imports, the disk cache, threads and worker processes."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest
import torch
from torch.utils.data import DataLoader

import torchstable as ts
from torchstable._kernels.vector import threads

SELECT = """
import sys, torch, torchstable as ts
assert not {"numba", "triton", "cvxpy", "cvxpylayers", "matplotlib"} & set(sys.modules)
assert ts.Smallest().sample(torch.tensor([2.0, 1.0])) == 1
print(ts.__file__)
"""


def run(folder, **variables):
    command = [sys.executable, "-c", SELECT]
    done = subprocess.run(
        command,
        cwd=folder,
        env=os.environ | {"NUMBA_DEBUG_CACHE": "1"} | variables,
        stdout=subprocess.PIPE,
        check=True,
    )
    return done.stdout.decode()


def test_a_second_process_imports_lightly_and_loads_the_cached_kernel():
    ts.Smallest().sample(torch.rand(2))
    printed = run(Path(ts.__file__).parents[1])
    assert "data loaded" in printed
    assert "data saved" not in printed


def test_an_install_with_no_writable_cache_works(tmp_path):
    package = tmp_path / "torchstable"
    shutil.copytree(Path(ts.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file in a folder's place stops even the superuser.
    blocker = package / "_kernels" / "vector" / "__pycache__"
    blocker.touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    assert run(tmp_path, **nowhere).split() == [str(package / "__init__.py")]


def test_a_processor_with_no_vector_extensions(pytestconfig, tmp_path):
    """It also lacks the instructions that read float16."""
    tests = ["tests/kernels/test_head_operators.py", "-k", "test_heads_match and float16"]
    variables = {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CACHE_DIR": str(tmp_path),
        "PYTEST_ADDOPTS": "",
    }
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests]
    printed = subprocess.check_output(
        command, cwd=pytestconfig.rootpath, env=os.environ | variables
    )
    assert b" passed" in printed


def test_several_threads_at_once():
    batches = torch.rand(8, 40_000, 8)
    selector = ts.AdaMinSE(0.1, 0.05)
    with ThreadPoolExecutor(4) as pool:
        assert torch.equal(torch.stack(list(pool.map(selector, batches))), selector(batches))


@pytest.mark.parametrize("has_openmp", [True, False])
def test_results_do_not_depend_on_the_threads(has_openmp, monkeypatch):
    sizes, selector, before = torch.rand(40_003, 8), ts.MinSE(0.5), torch.get_num_threads()
    if not has_openmp:
        monkeypatch.setattr(threads, "_openmp", None)
    try:
        results = [torch.set_num_threads(count) or selector(sizes) for count in (1, 3)]
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


def test_threads_share_out_each_row_once(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 4)
    rows, taken = range(1001), []
    threads.for_row_ranges(lambda part: taken.append(rows[part]), len(rows), row_cost=2**16)
    assert len(taken) > 4
    assert sorted(row for part in taken for row in part) == list(rows)


def select_on_two_threads(selector, sizes):
    torch.set_num_threads(2)  # Workers start with one, which would never touch the pool.
    return selector(sizes)[::1000].tolist()


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_loader_workers_after_the_parent_used_the_kernels(method):
    batches, selector = torch.rand(2, 40_000, 8), ts.MinSE(0.5)
    expected = selector(batches)[:, ::1000].tolist()
    loader = DataLoader(
        batches,
        batch_size=None,
        num_workers=1,
        collate_fn=partial(select_on_two_threads, selector),
        multiprocessing_context=method,
        timeout=240,
    )
    assert list(loader) == expected
