"""The instructions that move values: through memory, between threads and between registers."""

import numpy as np

from tests.cuda.emulator.arithmetic import calculate
from tests.cuda.emulator.ptx import TYPES, Fault


def perform(threads, step):
    try:
        _MOVES.get(step.name, calculate)(threads, step)
    except (Fault, NotImplementedError) as error:
        raise type(error)(f"{error}, in `{step.text}`") from None


def _listed(operand):
    return operand if isinstance(operand, list) else [operand]


def _addresses(threads, address):
    return threads.read(address.base, "s64") + address.offset


def _space(threads, step):
    """Return the space that a step names, and the threads that go there."""
    names = threads.spaces.keys() & step.options
    if not names:
        raise NotImplementedError("generic addresses")
    return threads.spaces[names.pop()], slice(None) if threads.mask is None else threads.mask


def _load(threads, step):
    registers, dtype = _listed(step.operands[0]), TYPES[step.types[0]]
    space, chosen = _space(threads, step)
    addresses = _addresses(threads, step.operands[1])
    values = np.zeros((len(registers), len(addresses)), dtype)
    values[:, chosen] = space.load(chosen, addresses[chosen], dtype, len(registers))
    for register, each in zip(registers, values, strict=True):
        threads.write(register, each)


def _store(threads, step):
    space, chosen = _space(threads, step)
    values = np.stack([threads.read(each, step.types[0]) for each in _listed(step.operands[1])])
    space.store(chosen, _addresses(threads, step.operands[0])[chosen], values[:, chosen])


def _add_atomically(threads, step):
    if "add" not in step.options:
        raise NotImplementedError("this atomic operation")
    register, address, term = step.operands if step.name == "atom" else ["_", *step.operands]
    space, chosen = _space(threads, step)
    addresses, terms = _addresses(threads, address), threads.read(term, step.types[0])
    before = np.zeros_like(terms)
    for thread in threads.numbers[chosen, None]:
        before[thread] = space.load(thread, addresses[thread], terms.dtype, 1)[0]
        space.store(thread, addresses[thread], (before[thread] + terms[thread])[None])
    threads.write(register, before)


def _move_matrices(threads, step):
    """Each 8 lanes point to the rows of a matrix [8, 8] of 16 bits, and a lane has two entries."""
    is_load = step.name == "ldmatrix"
    registers, address = step.operands if is_load else step.operands[::-1]
    space, chosen = _space(threads, step)
    lanes, addresses = threads.numbers % 32, _addresses(threads, address)
    rows, columns = np.stack([lanes // 4] * 2), lanes % 4 * 2 + np.arange(2)[:, None]
    if "trans" in step.options:
        rows, columns = columns, rows
    for number, register in enumerate(_listed(registers)):
        places = addresses[threads.numbers - lanes + 8 * number + rows] + 2 * columns
        halves = threads.read(register, "u32").view("u2").reshape(-1, 2).copy()
        for half, each in zip(halves.T, places, strict=True):
            if is_load:
                half[chosen] = space.load(chosen, each[chosen], half.dtype, 1)[0]
            else:
                space.store(chosen, each[chosen], half[None, chosen])
        threads.write(register, halves.view("u4")[:, 0])


def _move(threads, step):
    """A list on either side holds the pieces of the other, the lowest first."""
    (target, source), (kind,) = step.operands, step.types
    bits = 8 * TYPES[kind].itemsize
    if isinstance(source, list):
        pieces = [threads.read(each, f"u{bits // len(source)}") for each in source]
        threads.write(target, np.stack(pieces, 1).view(TYPES[kind])[:, 0])
    elif isinstance(target, list):
        pieces = threads.read(source, kind).view(TYPES[f"u{bits // len(target)}"])
        for register, piece in zip(target, pieces.reshape(-1, len(target)).T, strict=True):
            threads.write(register, piece.copy())
    else:
        threads.write(target, threads.read(source, kind))


def _select(threads, step):
    target, first, second, condition = step.operands
    first, second = (threads.read(each, step.types[0]) for each in (first, second))
    threads.write(target, np.where(threads.read(condition, "pred"), first, second))


def _shuffle(threads, step):
    target, source, distance, limits, _ = step.operands
    lanes, mode = threads.numbers % 32, step.options[1]
    if limits != (0 if mode == "up" else 31):
        raise NotImplementedError("a shuffle within part of a warp")
    distance = threads.read(distance, "s32") & 31
    sign = {"up": -1, "down": 1}.get(mode)
    others = lanes + sign * distance if sign else lanes ^ distance if mode == "bfly" else distance
    others = np.where((others >= 0) & (others < 32), others, lanes)
    threads.write(target, threads.read(source, "b32")[threads.numbers - lanes + others])


def _reduce(threads, step):
    """Each thread names the lanes of its warp that it joins, as bits."""
    target, source, members = step.operands
    function = {"add": np.add, "min": np.fmin, "max": np.fmax, "or": np.bitwise_or}[step.options[1]]
    values, members = threads.read(source, step.types[0]), threads.read(members, "u32")
    if (members == 0xFFFFFFFF).all():
        result = function.reduce(values.reshape(-1, 32), 1, values.dtype).repeat(32)
    else:
        result = values
        for distance in range(1, 32):
            others = threads.numbers ^ distance
            result = np.where(members >> others % 32 & 1, function(result, values[others]), result)
    threads.write(target, result)


def _nothing(threads, step):
    """`Threads.run` has already gathered the threads at a barrier."""


_MOVES = {
    "ld": _load,
    "st": _store,
    "atom": _add_atomically,
    "red": _add_atomically,
    "ldmatrix": _move_matrices,
    "stmatrix": _move_matrices,
    "mov": _move,
    "selp": _select,
    "shfl": _shuffle,
    "redux": _reduce,
    "bar": _nothing,
    "barrier": _nothing,
}
