"""Run a grid. A register is an array over threads, so one step serves all that are at it."""

from typing import NamedTuple

import numpy as np

from tests.cuda.emulator.instructions import perform
from tests.cuda.emulator.memory import JUNK, OwnedMemory
from tests.cuda.emulator.ptx import TYPES, Fault, Register

_MOST_POLLS = 10_000


class Grid(NamedTuple):
    programs: int
    block: int
    shared_bytes: int
    is_cooperative: bool


def execute(kernel, grid, arguments, memory):
    """Run all programs in step, unless they may wait for each other.

    Then the odd ones stand still for as long as the even ones can go on, and the other way round,
    so that a wait which is missing shows in the result.
    """
    numbers = np.arange(grid.programs)
    teams = [numbers[::2], numbers[1::2]] if grid.is_cooperative else [numbers]
    runs = [Threads(kernel, grid, team, arguments, memory).run() for team in teams if len(team)]
    with np.errstate(all="ignore"):
        for _ in range(_MOST_POLLS if grid.is_cooperative else 1):
            if not (runs := [run for run in runs if next(run, False)]):
                return
    raise Fault("programs wait for something that may never come")


class Threads:
    """The threads of some programs. `mask` marks those that a step acts on, or is None for all."""

    def __init__(self, kernel, grid, programs, arguments, memory):
        self.kernel, self.block = kernel, grid.block
        self.numbers = np.arange(len(programs) * grid.block)
        self.mask = None
        blocks, within = divmod(self.numbers, grid.block)
        special = {"%tid.x": within, "%ctaid.x": programs[blocks], "%nctaid.x": grid.programs}
        self._values = {name: self._filled(x, TYPES["u32"]) for name, x in special.items()}
        self.spaces = {
            "global": memory,
            "shared": OwnedMemory(blocks, grid.shared_bytes),
            "local": OwnedMemory(self.numbers, kernel.local_bytes),
            "param": OwnedMemory(0 * self.numbers, 8 * len(arguments)),
        }
        packed = b"".join(each.ljust(8, b"\0") for each in arguments)
        self.spaces["param"].bytes[: len(packed)] = list(packed)

    def read(self, operand, kind):
        """Return a register or a constant as this type. A wider one gives its low bits."""
        dtype = TYPES[kind]
        if isinstance(operand, Register):
            bits = self._values.get(operand.name)
            if bits is None:
                bits = self._filled(JUNK * 0x0101010101010101, operand.dtype)
        elif isinstance(operand, int):
            bits = self._constant(operand, dtype)
        else:
            raise NotImplementedError(f"the operand {operand}")
        if bits.itemsize != dtype.itemsize:
            bits = bits.astype(f"u{dtype.itemsize}")
        return bits.view(dtype)

    def write(self, register, values):
        """Integers are widened by their sign, and floats keep their bits."""
        if register == "_":
            return
        if values.dtype.kind == "f":
            values = values.view(f"u{values.itemsize}")
        values = values.astype(register.dtype, copy=False)
        if self.mask is not None and register.name in self._values:
            values = np.where(self.mask, values, self._values[register.name])
        self._values[register.name] = values

    def run(self):
        """Always advance the threads that are furthest back. Yield whenever they poll in vain."""
        code = self.kernel.instructions
        places, is_waiting = np.zeros_like(self.numbers), np.zeros(len(self.numbers), bool)
        stops = {len(code), *self.kernel.labels.values()}
        last_access = None
        while (place := places[~is_waiting].min(initial=len(code))) < len(code):
            here = places == place
            is_waiting &= ~here
            active = None if here.all() else here
            while True:
                step = code[place]
                if active is not None and (early := self._early(step, here)).any():
                    is_waiting |= early
                    places[here] = place
                    if not (here := here & ~early).any():
                        break
                    active = here
                self._guard(step, active)
                place += 1
                if step.name in ("bra", "ret"):
                    places[here] = place
                    target = self.kernel.labels[step.operands[0]] if step.operands else len(code)
                    places[here if self.mask is None else self.mask] = target
                    break
                if "global" in step.options:
                    if step is last_access and "acquire" in step.options:
                        yield True
                    last_access = step
                perform(self, step)
                if place in stops:  # Other threads may join here.
                    places[here] = place
                    break
        if is_waiting.any():
            raise Fault("only some of the threads reach a barrier or a shuffle")

    def _early(self, step, here):
        """Mark the threads that must wait at this step for the rest of their block or warp."""
        size = {"bar": self.block, "barrier": self.block, "shfl": 32, "redux": 32}.get(step.name)
        if size is None:
            return np.False_
        size = 32 if "warp" in step.options else size
        return here & ~here.reshape(-1, size).all(1).repeat(size)

    def _guard(self, step, active):
        self.mask = active
        if step.guard:
            holds = self.read(step.guard, "pred") == step.guard_must_be
            self.mask = holds if active is None else holds & active

    def _constant(self, bits, dtype):
        if (bits, dtype) not in self._values:
            unsigned = dtype if dtype.kind == "b" else f"u{dtype.itemsize}"
            self._values[bits, dtype] = self._filled(bits % 2**64, unsigned)
        return self._values[bits, dtype]

    def _filled(self, values, dtype):
        return np.full(len(self.numbers), values, np.uint64).astype(dtype)
