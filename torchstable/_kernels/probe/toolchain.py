"""Whether the installed Triton can run the kernels."""

import functools
import importlib
import importlib.util
import re

import torch

OLDEST_TRITON = (3, 2)


@functools.cache
def is_installed() -> bool:
    return importlib.util.find_spec("triton") is not None


@functools.cache
def fault(oldest: tuple[int, int] = OLDEST_TRITON) -> str | None:
    """Import Triton, and say what is wrong with it, if anything is."""
    try:
        version = importlib.import_module("triton").__version__
    except Exception as error:
        return f"importing Triton raised {cause_of(error)}"
    if tuple(map(int, re.findall(r"\d+", version)[:2])) < oldest:
        return (
            f"Triton {version} is older than {oldest[0]}.{oldest[1]}: upgrade torch, which pins it"
        )
    return None


@functools.cache
def launcher_fault() -> str | None:
    """Have Triton build its launcher, and say why it cannot, if it cannot."""
    try:
        if not is_interpreted():
            importlib.import_module("triton").runtime.driver.active.get_current_target()
    except Exception as error:
        needs = "a C compiler, Python's headers and the GPU's driver"
        return f"Triton's launcher needs {needs}, and building it raised {cause_of(error)}"
    return None


def cause_of(error: BaseException) -> str:
    """Triton wraps an error in one for each function that it was compiling."""
    while error.__cause__ is not None:
        error = error.__cause__
    return f"{type(error).__name__}: {error}".rstrip(".")


@functools.cache
def is_interpreted() -> bool:
    """Whether `triton.jit` makes functions for the interpreter, which takes CPU tensors."""
    triton = importlib.import_module("triton")
    return not isinstance(triton.language.cdiv, triton.JITFunction)


def can_launch_on(device: torch.device) -> bool:
    return device.type == "cuda" or (device.type == "cpu" and is_interpreted())


def processors(device: torch.device) -> int:
    """Return how many programs are sure to run at once. Only on NVIDIA's GPUs is that relied on."""
    if device.type != "cuda" or torch.version.hip or is_interpreted():
        return 1
    return torch.cuda.get_device_properties(device).multi_processor_count
