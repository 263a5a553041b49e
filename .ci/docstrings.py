"""Griffe extensions that make the API reference show what `help()` shows."""

import copy
import re

import griffe

EXAMPLE = re.compile(r"^>>> .*?(?=\n\n|\Z)", re.DOTALL | re.MULTILINE)


class PlainText(griffe.Extension):
    """Keep the examples in docstrings from being read as Markdown."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            text = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
            obj.docstring.value = text.replace("::\n", ":\n")


class InheritedDocstrings(griffe.Extension):
    """Give a method that has no docstring that of the method which it overrides."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        for name, member in cls.members.items():
            if name.startswith("_") or member.is_alias or member.docstring:
                continue
            overridden = (base.members[name] for base in cls.mro() if name in base.members)
            inherited = next((each.docstring for each in overridden if each.docstring), None)
            member.docstring = copy.copy(inherited)
