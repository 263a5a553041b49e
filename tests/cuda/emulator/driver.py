"""Put the stand-in for libcuda under Triton, and execute what Triton launches on it."""

import atexit
import ctypes
import functools
import gc
import os
import shutil
import subprocess
import sysconfig
import tempfile
from pathlib import Path
from typing import NamedTuple

import torch

from tests.cuda.emulator import ptx, threads
from tests.cuda.emulator.memory import GlobalMemory

PROCESSORS = 108  # As on an A100.
_LAUNCH_FAILED = 719
_ON_LAUNCH = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_uint64, *[ctypes.c_uint] * 4, ctypes.POINTER(ctypes.c_void_p)
)


class Launch(NamedTuple):
    ptx: str
    programs: int
    threads: int
    memory: GlobalMemory


def c_compiler():
    """Return the compiler, if there is one and it has the headers that Triton's launcher needs."""
    has_headers = Path(sysconfig.get_path("include"), "Python.h").exists()
    return has_headers and (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang"))


class Driver:
    """Making one changes the process for good. `launches` lists what has run."""

    def __init__(self, architecture=80):
        self.launches = []
        self._folder = tempfile.TemporaryDirectory()
        self._library = _build(Path(self._folder.name))
        self._callback = _ON_LAUNCH(self.on_launch)
        address = ctypes.cast(self._callback, ctypes.c_void_p).value
        ctypes.c_void_p.in_dll(self._library, "on_launch").value = address
        ctypes.c_int.in_dll(self._library, "processors").value = PROCESSORS
        os.environ["TRITON_LIBCUDA_PATH"] = self._folder.name

        import triton
        from triton.backends.nvidia.driver import CudaDriver

        active = CudaDriver()  # It would ask torch for these three.
        active.get_device_capability = lambda _=None: divmod(architecture, 10)
        active.get_current_device = lambda: 0
        active.get_current_stream = (0).__mul__  # Like the real one, this is no Python call.
        triton.runtime.driver.set_active(active)
        gc.freeze()  # This keeps all that is imported so far out of `_alive`.
        atexit.register(gc.unfreeze)

    def on_launch(self, *launch):
        """An exception cannot cross C, so it goes back as an error code, which Triton raises."""
        try:
            self._execute(*launch)
        except Exception as error:
            text = (ctypes.c_char * 512).in_dll(self._library, "last_error")
            text.value = f"{type(error).__name__}: {error}".encode()[:200]
            return _LAUNCH_FAILED
        return 0

    def _execute(self, function, programs, block, shared_bytes, is_cooperative, pointers):
        if is_cooperative and programs > PROCESSORS:
            raise ptx.Fault(f"{programs} programs are not sure to be resident at once")
        code = _ptx_of(function)
        kernel = ptx.parse(code)
        arguments = [
            ctypes.string_at(pointers[number], size) for number, size in enumerate(kernel.sizes)
        ]
        memory = GlobalMemory(_tensors_among(arguments))
        grid = threads.Grid(programs, block, shared_bytes, bool(is_cooperative))
        threads.execute(kernel, grid, arguments, memory)
        self.launches.append(Launch(code, programs, block, memory))


def _build(folder):
    library, source = folder / "libcuda.so.1", Path(__file__).with_suffix(".c")
    options = "-shared", "-fPIC", f"-Wl,-soname,{library.name}"
    subprocess.run([c_compiler(), *options, "-o", library, source], check=True)
    (folder / "libcuda.so").symlink_to(library)
    return ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)


def _alive(*kinds):
    """`gc.get_referrers` is quicker, but on torch 2.6 it misses tensors that C++ also holds."""
    return [each for each in gc.get_objects() if type(each) in kinds]


@functools.cache
def _ptx_of(function):
    from triton.compiler import CompiledKernel

    return next(each.asm["ptx"] for each in _alive(CompiledKernel) if each.function == function)


def _tensors_among(arguments):
    """Return the live tensors whose addresses a launch was given. It may touch no others."""
    numbers = {int.from_bytes(each, "little") for each in arguments}
    numbers |= {(number - 2**62) >> 1 for number in numbers}  # The heads seal their addresses.
    return [
        tensor
        for tensor in _alive(torch.Tensor, torch.nn.Parameter)
        if torch._C._has_storage(tensor) and tensor.numel() and tensor.data_ptr() in numbers
    ]
