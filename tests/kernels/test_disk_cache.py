"""A fault in the disk cache costs one compilation. Numba's own cache is each test's control."""

import contextlib
import errno
import os
import pickle
import shutil
import struct
import types

import numba
import pytest
from numba.core.codegen import JITCPUCodegen

from torchstable._kernels.vector import jit

MARK = 0x1122334455667788  # Easy to find in machine code.


def marked(value):
    return value + MARK


def start(decorator, mark=MARK):
    """Return the function as a new process would have it. `mark` shows which code it then runs."""
    return decorator(types.FunctionType(marked.__code__, {"__name__": __name__, "MARK": mark}))


def numbas_own(function):
    return numba.njit(function, cache=True)


def was_loaded(function):
    return bool(function.stats.cache_hits)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


def files_in(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


def damage(folder, change, suffix=""):
    paths = [path for path in files_in(folder) if path.name.endswith(suffix)]
    assert paths
    for path in paths:
        path.write_bytes(change(path.read_bytes()))


def with_other_machine_code(content):
    assert struct.pack("q", MARK) in content
    return content.replace(struct.pack("q", MARK), struct.pack("q", MARK + 1))


BROKEN = {
    "empty": lambda content: b"",
    "cut short": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
}


@pytest.mark.parametrize(
    "change", [*BROKEN.values(), with_other_machine_code], ids=[*BROKEN, "bit"]
)
def test_a_damaged_cache_costs_one_compilation_and_heals(folder, change):
    start(jit.kernel)(1)
    damage(folder, change)
    for is_healed in (False, True):
        function = start(jit.kernel)
        assert function(1) == MARK + 1
        assert was_loaded(function) == is_healed


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("name", BROKEN)
def test_control_numba_raises_on_a_damaged_index_or_data_file(folder, name, suffix):
    start(numbas_own)(1)
    damage(folder, BROKEN[name], suffix)
    with pytest.raises((EOFError, pickle.UnpicklingError)):
        start(numbas_own)(1)


def test_control_numba_loads_altered_machine_code(folder):
    start(numbas_own)(1)
    damage(folder, with_other_machine_code, ".nbc")
    function = start(numbas_own)
    function(1)
    assert was_loaded(function)


def test_a_c_function_heals_too(folder):
    def hits():
        return jit.c_function(types.FunctionType(do_nothing.__code__, globals())).cache_hits

    assert [hits(), hits()] == [0, 1]
    damage(folder, BROKEN["cut short"])
    assert [hits(), hits()] == [0, 1]


def do_nothing(address):
    pass


@contextlib.contextmanager
def full_disk(folder):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, limits[1]))  # An index fits, but no code.
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@contextlib.contextmanager
def read_only_disk(folder):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    with pytest.MonkeyPatch.context() as patch:  # Permissions do not stop the superuser.
        patch.setattr(os, "replace", refuse)
        yield


@contextlib.contextmanager
def lost_folder(folder):
    shutil.rmtree(folder)
    folder.touch()
    yield
    folder.unlink()


each_fault = pytest.mark.parametrize("fault", [full_disk, read_only_disk, lost_folder])


@each_fault
def test_a_disk_that_takes_no_data_costs_only_the_caching(folder, fault):
    function = start(jit.kernel)
    with fault(folder):
        assert function(1) == MARK + 1
    assert files_in(folder) == []
    for is_healed in (False, True):
        function = start(jit.kernel)
        assert function(1) == MARK + 1
        assert was_loaded(function) == is_healed


@each_fault
def test_control_numba_raises_on_a_disk_that_takes_no_data(folder, fault):
    function = start(numbas_own)
    with fault(folder), pytest.raises(OSError, match=r"too large|Read-only|Not a directory"):
        function(1)


def after_a_race(decorator, folder, monkeypatch):
    """Return, for two processors, whose code each runs after both have filled an empty cache."""

    def run_on(processor, mark):
        monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("triple", processor, ""))
        return start(decorator, mark)(0)

    written = []
    for processor in (1, 2):
        run_on(processor, mark=processor)
        written.append({path: path.read_bytes() for path in files_in(folder)})
        for path in written[-1]:
            path.unlink()
    # The first is the last to write an index, and the second the last to write data.
    indexes = {path: content for path, content in written[0].items() if path.suffix == ".nbi"}
    for path, content in (written[0] | written[1] | indexes).items():
        path.write_bytes(content)
    return [run_on(processor, mark=0) for processor in (1, 2)]


def test_two_kinds_of_processor_each_load_their_own_code(folder, monkeypatch):
    assert after_a_race(jit.kernel, folder, monkeypatch) == [1, 2]


def test_control_numba_gives_one_processor_the_code_of_the_other(folder, monkeypatch):
    assert after_a_race(numbas_own, folder, monkeypatch)[0] == 2


def test_a_file_under_the_name_of_another_variant_is_not_loaded(folder):
    function = start(jit.kernel, mark=1)
    assert [function(1), function(0.5)] == [2, 1.5]
    first, second = files_in(folder)
    contents = first.read_bytes(), second.read_bytes()
    second.write_bytes(contents[0])
    first.write_bytes(contents[1])
    function = start(jit.kernel, mark=1)
    assert [function(1), function(0.5)] == [2, 1.5]
    assert not was_loaded(function)
