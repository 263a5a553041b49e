"""The instructions that calculate within a thread. Approximate ones are as exact as NumPy's."""

import numpy as np

from tests.cuda.emulator.ptx import TYPES

_TO_WHOLE = {"rni": np.rint, "rzi": np.trunc, "rmi": np.floor, "rpi": np.ceil}
_RELATIONS = {
    **{"eq": np.equal, "ne": np.not_equal},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
}
_PLAIN = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "neg": np.negative, "abs": np.abs},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **{"min": np.fmin, "max": np.fmax, "rem": np.fmod, "popc": np.bitwise_count},
    **{"ex2": np.exp2, "lg2": np.log2, "sqrt": np.sqrt, "rcp": np.reciprocal},
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: a * b + c,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "copysign": lambda sign, value: np.copysign(value, sign),
}
_KNOWN_OPTIONS = {"rn", "rz", "rm", "rp", "approx", "full", "ftz", "sat", "NaN", "lo", *_TO_WHOLE}


def calculate(threads, step):
    target, *sources = step.operands
    if not step.types or isinstance(target, list):
        raise NotImplementedError("this form")

    def read(number, kind=step.types[-1]):
        values = threads.read(sources[number], kind)
        if kind == "bf16":
            return (values.astype("u4") << 16).view("f4")
        return _flushed(values, step)

    threads.write(target, _SPECIAL.get(step.name, _plain)(step, read))


def _plain(step, read):
    if step.name in ("mul", "mad") and {"wide", "hi"} & {*step.options}:
        return _multiply_wide(step, read)
    if step.name not in _PLAIN or not _KNOWN_OPTIONS.issuperset(step.options):
        raise NotImplementedError("this instruction")
    function, values = _PLAIN[step.name], [read(n) for n in range(len(step.operands) - 1)]
    if "NaN" in step.options:
        function = {"min": np.minimum, "max": np.maximum}[step.name]
    if values[0].dtype.kind != "f" or step.name in ("neg", "abs", "copysign"):
        return function(*values)
    if step.name == "fma" or {"rz", "rm", "rp"} & {*step.options}:
        values = [each.astype("f8" if each.itemsize < 8 else np.longdouble) for each in values]
    return _rounded(function(*values), step)


def _rounded(exact, step):
    """Return floats in the step's first type, as its options ask."""
    kind = step.types[0]
    if kind == "bf16":
        raise NotImplementedError("rounding to bfloat16")
    if "sat" in step.options:
        exact = np.fmin(np.fmax(exact, 0), 1)
    values = exact.astype(TYPES[kind], copy=False)
    for option, limit in {"rz": 0, "rm": -np.inf, "rp": np.inf}.items():
        if option in step.options:
            is_past = np.where(exact > limit, values > exact, values < exact)
            values = np.where(is_past, np.nextafter(values, limit), values)
    if kind == "f32":  # The hardware has one NaN, and kernels compare floats by their bits.
        values = np.where(values == values, values, np.uint32(0x7FFFFFFF).view("f4"))
    return _flushed(values, step)


def _flushed(values, step):
    if "ftz" in step.options and values.dtype == np.float32:
        return np.where(np.abs(values) < np.finfo("f4").tiny, values * 0, values)
    return values


def _multiply_wide(step, read):
    kind, bits = step.types[0][0], int(step.types[0][1:])
    wide = object if bits == 64 else TYPES[f"{kind}{2 * bits}"]
    product = read(0).astype(wide) * read(1).astype(wide)
    if "hi" in step.options:
        product = (product >> bits).astype(TYPES[step.types[0]])
    return product if step.name == "mul" else product + read(2, f"{kind}{8 * product.itemsize}")


def _convert(step, read):
    values, dtype = read(0), TYPES[step.types[0]]
    for option in _TO_WHOLE.keys() & step.options:
        values = _TO_WHOLE[option](values)
    if "f" in step.types[0]:
        return _rounded(values, step)
    if values.dtype.kind == "f" or "sat" in step.options:
        limits = np.iinfo(dtype)
        values = np.nan_to_num(values.astype(np.longdouble)).clip(limits.min, limits.max)
    return values.astype(dtype)


def _compare(step, read):
    """A relation that ends in `u` also holds if either side is NaN."""
    if len(step.operands) != 3:
        raise NotImplementedError("a comparison with a predicate")
    relation, first, second = step.options[0], read(0), read(1)
    is_unordered = (first != first) | (second != second)
    if relation in ("nan", "num"):
        return is_unordered == (relation == "nan")
    holds = _RELATIONS[relation[:2]](first, second)
    return holds | is_unordered if relation[2:] == "u" else holds & ~is_unordered


def _shift(step, read):
    """NumPy, like PTX, shifts everything out once the distance reaches the width."""
    values = read(0)
    distance = np.minimum(read(1, "u32"), 64).astype(values.dtype)
    return values << distance if step.name == "shl" else values >> distance


def _pair(read):
    return read(0).astype("u8") | read(1).astype("u8") << 32


def _shift_pair(step, read):
    distance = read(2) % 32 if "wrap" in step.options else np.minimum(read(2), 32)
    return _pair(read) << distance >> 32 if "l" in step.options else _pair(read) >> distance


def _permute_bytes(step, read):
    """Each 4 bits of the third operand pick a byte of the first two, or else its sign."""
    if step.options:
        raise NotImplementedError("this mode")
    places = np.arange(4, dtype="u8")[:, None]
    picks = read(2) >> 4 * places
    picked = _pair(read) >> 8 * (picks & 7) & 255
    return (np.where(picks & 8, 255 * (picked >> 7), picked) << 8 * places).sum(0)


def _extract_field(step, read):
    values, start, length = read(0), read(1, "u8"), read(2, "u8")
    bits = 8 * values.itemsize
    above = (bits - np.minimum(start + length, bits)).astype(values.dtype)
    return values << above >> above + start


def _insert_field(step, read):
    field, start = read(0), read(2, "u8")
    mask = (np.ones_like(field) << read(3, "u8")) - 1 << start
    return read(1) & ~mask | field << start & mask


_SPECIAL = {
    "cvt": _convert,
    "setp": _compare,
    "shl": _shift,
    "shr": _shift,
    "shf": _shift_pair,
    "prmt": _permute_bytes,
    "bfe": _extract_field,
    "bfi": _insert_field,
}
