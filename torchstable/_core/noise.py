"""Uniform noise, drawn or given."""

import ctypes
import math
from typing import Any

import torch
from torch import Tensor

from torchstable._core.devices import moved_to
from torchstable._core.inputs import TensorLike, as_tensor
from torchstable._core.modes import is_eager, is_readable, is_unobserved
from torchstable._core.pages import empty_on_huge_pages, suits_huge_pages
from torchstable._core.warn import warn

# The constants of SplitMix64, as signed integers. Each round has a shift and a factor.
SPLITMIX_STEP = 0x9E3779B97F4A7C15 - 2**64
SPLITMIX_ROUNDS = (30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)


def uniform_noise(
    shape: tuple[int, ...], device: torch.device, generator: torch.Generator | None
) -> Tensor:
    """Draw float32 uniforms in [0, 1). A CPU generator also serves other devices."""
    source = device if generator is None else generator.device
    if source.type == "cpu" and is_eager() and suits_huge_pages(shape, torch.float32):
        # This is all that `torch.rand` does, but for the choice of memory.
        noise = empty_on_huge_pages(shape, torch.float32).uniform_(generator=generator)
    else:
        noise = _rand(shape, source, generator)
    return noise if generator is None else moved_to(noise, device)


def _rand(
    shape: tuple[int, ...], source: torch.device, generator: torch.Generator | None
) -> Tensor:
    if generator is None:  # Dynamo traces no `generator` argument, not even None.
        return torch.rand(size=shape, dtype=torch.float32, device=source)
    return torch.rand(size=shape, dtype=torch.float32, device=source, generator=generator)


def counted_uniforms(places: Tensor, seeds: Tensor | int = 0) -> Tensor:
    """Return the float32 uniforms in [0, 1) at these int64 places of SplitMix64's sequence.

    Unlike a generator's, they are the same on every device, and can be read in any order.
    """
    bits = places * SPLITMIX_STEP + seeds
    for shift, factor in SPLITMIX_ROUNDS:
        shifted = (bits >> shift).bitwise_and_(2 ** (64 - shift) - 1)  # Drop the sign's copies.
        bits.bitwise_xor_(shifted).mul_(factor)
    return (bits >> 40).bitwise_and_(2**24 - 1).float().mul_(2**-24)


def _checked(
    noise: TensorLike,
    generator: torch.Generator | None,
    shape: tuple[int, ...],
    device: torch.device,
) -> Tensor:
    if generator is not None:
        raise ValueError("pass either noise or generator, not both")
    noise = as_tensor("noise", noise)
    if noise.shape != shape:
        raise ValueError(f"noise must have shape {list(shape)}, got {list(noise.shape)}")
    if is_readable(noise) and noise.numel():
        low, high = map(float, torch.aminmax(noise.detach()))
        if not 0 <= low <= high <= 1:  # Rounding to a narrower type can give exactly 1.
            raise ValueError(f"noise must be uniforms in [0, 1), got values from {low} to {high}")
    return moved_to(noise, device)


_MANY_POINTS = 1000  # So many fixed uniforms are nearly as good as fresh ones.
_MOST_REPEATS = 8


class NoiseWatch:
    """Warns once if call after call draws the same noise for other inputs. It never syncs."""

    def __init__(self) -> None:
        self._last: Any = None
        self._inputs: dict[tuple[int, ...], set[Any]] = {}
        self._has_warned = False

    def draw(
        self, shape: tuple[int, ...], inputs: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Return `uniform_noise` on the device of the inputs that it is for."""
        device = inputs.device
        source = device if generator is None else generator.device
        if (
            torch.compiler.is_compiling()
            or self._has_warned
            or type(points := math.prod(shape)) is not int
            or not 0 < points < _MANY_POINTS
        ):
            return uniform_noise(shape, device, generator)
        noise = _rand(shape, source, generator)
        mark = _mark(noise, generator)
        if mark is None or mark != self._last:
            self._last, self._inputs = mark, {}
        else:
            self._count(tuple(shape), inputs)
        return noise if generator is None else moved_to(noise, device)

    def given_or_drawn(
        self, noise: TensorLike | None, sizes: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Return one uniform for each row of sizes [..., K]."""
        if noise is None:
            return self.draw(sizes.shape[:-1], sizes, generator)
        return _checked(noise, generator, sizes.shape[:-1], sizes.device)

    def _count(self, shape: tuple[int, ...], inputs: Tensor) -> None:
        seen = self._inputs.setdefault(shape, set())
        # To ask again about the same points is sound. On a device, we cannot tell.
        is_known = inputs.is_cpu and type(inputs) is Tensor
        seen.add(
            float(inputs.detach().double().nan_to_num(0, 0, 0).cumsum(-1).sum())
            if is_known
            else len(seen)
        )
        if len(seen) >= _MOST_REPEATS:
            self._has_warned = True
            warn(
                "the noise is the same in call after call, so coverage can fall short. Seed one "
                "generator once and keep passing it, or use a rule that needs no noise, such as "
                "randomized=False"
            )


def _mark(noise: Tensor, generator: torch.Generator | None) -> Any:
    """Return something that repeats when the noise does, from what the host knows."""
    if noise.is_cpu:
        # `is_unobserved` implies `is_eager`, and is much quicker to ask.
        has_values = type(noise) is Tensor and (is_unobserved() or is_eager())
        return ctypes.c_uint32.from_address(noise.data_ptr()).value if has_values else None
    if noise.is_cuda:
        if torch.cuda.is_current_stream_capturing() or not is_eager():
            return None
        generator = generator or torch.cuda.default_generators[noise.device.index]
        return generator.initial_seed(), generator.get_offset()
    if generator is None and noise.device.type != "mps":
        return None
    return (torch.mps.get_rng_state() if generator is None else generator.get_state()).tolist()
