"""Parse the PTX of one kernel."""

import functools
import re
from typing import Any, NamedTuple

import numpy as np

TYPES = {
    "pred": np.dtype(bool),
    "bf16": np.dtype("u2"),
    **{f"f{bits}": np.dtype(f"f{bits // 8}") for bits in (16, 32, 64)},
    **{
        f"{kind}{bits}": np.dtype(f"{code}{bits // 8}")
        for kind, code in ("bu", "uu", "si")
        for bits in (8, 16, 32, 64)
    },
}


class Fault(Exception):
    """The kernel did what a GPU would not allow, or what would have no defined result."""


class Register(NamedTuple):
    """`dtype` is bool, or the unsigned type of its width."""

    name: str
    dtype: np.dtype


class Address(NamedTuple):
    base: Register | int
    offset: int


class Instruction(NamedTuple):
    """`@!%p1 ld.global.v2.b32 {%r1, %r2}, [%rd1];` is named `ld`, and its guard must be False.

    Of the words after the name, `types` holds `b32`, and `options` the rest. An operand is a
    register, an address, the bits of a constant, a label, or a list of those.
    """

    name: str
    options: tuple[str, ...]
    types: tuple[str, ...]
    operands: list[Any]
    guard: Register | None
    guard_must_be: bool
    text: str


class Kernel(NamedTuple):
    """`sizes` holds the bytes of each argument. They lie 8 bytes apart."""

    sizes: list[int]
    local_bytes: int
    instructions: list[Instruction]
    labels: dict[str, int]


@functools.cache
def parse(code):
    code = re.sub(r"//.*|^\s*\.(loc|file)\s.*", "", code, flags=re.MULTILINE)
    signature, body = code.partition(".entry")[2].partition(".section")[0].split("{", 1)
    parameters = re.findall(r"\.param \.(\w+).*?(\w+_param_\d+)", signature)
    depot = re.search(r"\.local .* (\w+)\[(\d+)\]", body)

    # A variable's name stands for its address, in the space that it lies in.
    names = {name: 8 * number for number, (_, name) in enumerate(parameters)}
    names |= {"global_smem": 0} | ({depot[1]: 0} if depot else {})
    names |= {name: Register(name, TYPES["u32"]) for name in ("%tid.x", "%ctaid.x", "%nctaid.x")}
    instructions, labels = [], {}
    for statement in body.split(";"):
        prefix, text = re.fullmatch(r"((?:[\s{}]|[$\w]+:\s)*)(.*)", statement, re.DOTALL).groups()
        labels |= dict.fromkeys(re.findall(r"([$\w]+):", prefix), len(instructions))
        if text.startswith(".reg"):
            names |= _declared(text)
        elif text and not text.startswith("."):
            instructions.append(_instruction(" ".join(text.split()), names))
    sizes = [TYPES[kind].itemsize for kind, _ in parameters]
    return Kernel(sizes, int(depot[2]) if depot else 0, instructions, labels)


def _declared(text):
    """`.reg .b32 %r<3>` declares %r0, %r1 and %r2."""
    kind, listed = re.fullmatch(r"\.reg\s*\.(\w+)\s+(.*)", text, re.DOTALL).groups()
    dtype = TYPES[kind] if kind == "pred" else np.dtype(f"u{TYPES[kind].itemsize}")
    for stem, count in re.findall(r"([%\w]+)(?:<(\d+)>)?", listed):
        for name in [f"{stem}{number}" for number in range(int(count))] if count else [stem]:
            yield name, Register(name, dtype)


def _instruction(text, names):
    negation, guard, opcode, rest = re.fullmatch(r"(?:@(!?)(\S+) )?([\w.:]+)(.*)", text).groups()
    name, *words = [word.partition("::")[0] for word in opcode.split(".")]
    return Instruction(
        name,
        tuple(word for word in words if word not in TYPES),
        tuple(word for word in words if word in TYPES),
        [_operand(each, names) for each in re.findall(r"\{.*?\}|\[.*?\]|[^,\s]+", rest)],
        guard and names[guard],
        not negation,
        text,
    )


def _operand(text, names):
    if text in names:
        return names[text]
    if text[0] == "{" or "|" in text:
        return [_operand(each, names) for each in re.findall(r"[^{},|\s]+", text)]
    if text[0] == "[":
        base, _, offset = text[1:-1].replace(" ", "").partition("+")
        return Address(_operand(base, names), int(offset or 0))
    if text[:2].lower() in ("0f", "0d"):
        return int(text[2:], 16)
    return int(text.rstrip("U"), 0) if text[0] in "-0123456789" else text
