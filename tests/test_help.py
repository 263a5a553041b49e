"""`help()` on a public name tells a newcomer all that is needed to call it, and nothing private."""

import ast
import dataclasses
import functools
import inspect
import pydoc
import re
import textwrap
import typing
from pathlib import Path

import pytest
import torch

import torchstable as ts

PACKAGES = [ts, ts.layers, ts.online, ts.metrics, ts.adapters, ts.plot, ts.scores]


def is_ours(thing):
    """The controls at the end of this file count as ours."""
    return getattr(thing, "__module__", "").startswith(("torchstable", __name__))


def is_record(cls):
    return hasattr(cls, "_fields") or dataclasses.is_dataclass(cls)


def own_members(cls):
    """Return the methods and properties that this package wrote, inherited ones included."""
    members = {}
    for name in dir(cls):
        member = inspect.getattr_static(cls, name)
        if isinstance(member, functools.cached_property):
            member = property(member.func)
        member = getattr(member, "__func__", member)  # A class method or a static method.
        function = member.fget if isinstance(member, property) else member
        if inspect.isfunction(function) and is_ours(function):
            members[name] = member
    return members


def public_members(cls):
    """Leave out what torch documents, such as `train`. Only `forward` differs in each module."""
    return {
        name: member
        for name, member in own_members(cls).items()
        if not name.startswith("_") and (name == "forward" or not hasattr(torch.nn.Module, name))
    }


def types_in(annotation):
    yield annotation
    for argument in typing.get_args(annotation):
        yield from types_in(argument)


def result_types(thing):
    """Return the records that a function returns, or that a class's methods and fields hold."""
    functions, annotations = [thing], []
    if inspect.isclass(thing):
        functions = [getattr(each, "fget", each) for each in public_members(thing).values()]
        if is_record(thing):
            annotations += typing.get_type_hints(thing).values()
    for function in functions:
        # The plots name matplotlib's class without importing it.
        annotations.append(typing.get_type_hints(function, localns={"Axes": object}).get("return"))
    found = [each for annotation in annotations for each in types_in(annotation)]
    return [each for each in found if inspect.isclass(each) and is_ours(each) and is_record(each)]


def public_things():
    exported = [getattr(package, name) for package in PACKAGES for name in package.__all__]
    things = [each for each in exported if not inspect.ismodule(each)]
    for thing in things:  # The list grows, so that results within results are found too.
        things += [each for each in dict.fromkeys(result_types(thing)) if each not in things]
    return things


def calls_in(tree):
    calls = [node.func for node in ast.walk(tree) if isinstance(node, ast.Call)]
    return {getattr(call, "id", getattr(call, "attr", None)) for call in calls}


def has_raise(tree):
    return any(isinstance(node, ast.Raise) for node in ast.walk(tree))


@functools.cache
def names_that_raise():
    """Return the names of the package's functions and classes that raise, or call one that does."""
    definitions = [
        node
        for path in Path(ts.__file__).parent.rglob("*.py")
        if "_kernels" not in path.parts
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, (ast.FunctionDef, ast.ClassDef))
    ]
    names = {node.name for node in definitions if has_raise(node)}
    callers = [(node.name, calls_in(node)) for node in definitions]
    while more := {name for name, called in callers if called & names} - names:
        names |= more
    return names


def checks_input(function):
    tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
    return has_raise(tree) or bool(calls_in(tree) & names_that_raise())


def section(doc, title):
    """Return the indented text under a Google-style heading, or "" if there is none."""
    found = re.search(rf"^{title}:\n((?: {{4}}.*\n?|\n)+)", doc, re.MULTILINE)
    return found[1].strip("\n") if found else ""


def faults_of_entries(doc, title, expected):
    described = re.findall(r"^ {4}\**(\w+):\s+\S", section(doc, title), re.MULTILINE)
    yield from (f"{title} lacks {name}" for name in expected if name not in described)
    yield from (f"{title} has the unknown {name}" for name in described if name not in expected)


def faults_of_function(function, doc):
    signature = inspect.signature(function)
    arguments = [name for name in signature.parameters if name not in ("self", "cls")]
    yield from faults_of_entries(doc, "Args", arguments)
    if signature.return_annotation not in (None, "None") and not section(doc, "Returns"):
        yield "no Returns"
    if arguments and checks_input(function) and not section(doc, "Raises"):
        yield "no Raises"


def faults_of_constructor(cls, doc):
    members = own_members(cls)
    if is_record(cls):
        yield from faults_of_entries(doc, "Attributes", list(inspect.signature(cls).parameters))
        if "__post_init__" in members and not section(doc, "Raises"):
            yield "no Raises"
    elif "__init__" in members:
        yield from faults_of_function(members["__init__"], doc)


def private_text_of_class(cls):
    page = pydoc.render_doc(cls, renderer=pydoc.plaintext)
    for base in cls.__mro__[1:]:
        is_private = is_ours(base) and base not in THINGS
        if is_private and base.__doc__ and base.__doc__.splitlines()[0] in page:
            yield f"shows the docstring of the private {base.__name__}"
    # The page prints the nearest annotations, but cuts them short. So this reads them whole.
    holder = next((base for base in cls.__mro__ if "__annotations__" in vars(base)), cls)
    for name in inspect.get_annotations(holder):
        if is_ours(holder) and name.startswith("_"):
            yield f"shows the annotation of {name}"
    for name, member in own_members(cls).items():
        if name.startswith("__") and name != "__init__" and member.__doc__:
            yield f"shows a note on {name}: make it a comment"


def faults_of_text(thing, doc):
    if not doc:
        yield "no docstring"
    for name in re.findall(r"(?<![\w)])_[A-Za-z]\w*", doc):
        yield f"names the private {name}"
    try:
        source = inspect.getsource(thing)
    except (OSError, TypeError):
        source = ""
    if not re.search(rf"(class|def) {thing.__name__}\b", source):
        yield "inspect.getsource fails"


def faults(thing):
    """Return all that is wrong with the help of a function, or of a class and its members."""
    doc = pydoc.getdoc(thing)
    found = list(faults_of_text(thing, doc))
    if not inspect.isclass(thing):
        return [*found, *faults_of_function(thing, doc)]
    found += [*faults_of_constructor(thing, doc), *private_text_of_class(thing)]
    for name, member in public_members(thing).items():
        doc = pydoc.getdoc(member)
        if isinstance(member, property):  # It reads as an attribute, so it needs no sections.
            own = list(faults_of_text(member.fget, doc))
        else:
            own = [*faults_of_text(member, doc), *faults_of_function(member, doc)]
        found += [f"{name}: {fault}" for fault in own]
    return found


THINGS = public_things()


@pytest.mark.parametrize("thing", THINGS, ids=lambda thing: thing.__name__)
def test_help_is_complete_and_shows_nothing_private(thing):
    found = faults(thing)
    assert not found, "\n".join(found)


def test_results_that_are_not_exported_are_checked_too():
    assert {"Summary", "Stability"} <= {thing.__name__ for thing in THINGS}


class _Base(ts.Selector):
    """Only for maintainers."""

    def __setattr__(self, name, value):
        """Keep the cache in step."""

    def inherited(self, count) -> int:
        """Count what is in `_cache`."""
        return ts.MinSE(count).eta


class Careless(_Base):
    """Only for maintainers.

    Args:
        renamed: An argument that is gone.
    """

    _cache: dict

    def __init__(self, eta) -> None:
        if eta < 0:
            raise ValueError(eta)

    @property
    def bare(self):
        return 0


def test_the_check_finds_each_kind_of_fault():
    assert set(faults(Careless)) == {
        "Args lacks eta",
        "Args has the unknown renamed",
        "no Raises",
        "shows the docstring of the private _Base",
        "shows the annotation of _cache",
        "shows a note on __setattr__: make it a comment",
        "bare: no docstring",
        "inherited: Args lacks count",
        "inherited: no Returns",
        "inherited: no Raises",
        "inherited: names the private _cache",
    }


def test_the_check_finds_a_class_that_was_given_a_plain_public_module():
    class Moved(typing.NamedTuple):
        """A result."""

        value: int

    Moved.__module__ = "torchstable"
    assert faults(Moved) == ["inspect.getsource fails", "Attributes lacks value"]
