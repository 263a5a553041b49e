"""Print results as Markdown tables, and write them as a page or as JSON."""

import argparse
import json
import platform
import re
import shlex
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import torch

Row = Mapping[str, object]

_WRITTEN_BY = "Written by"


class Parser(argparse.ArgumentParser):
    """A benchmark's options, and the report of its results."""

    def __init__(self, module: str, description: str | None) -> None:
        spec = sys.modules[module].__spec__
        name = (spec.name if spec else module).removesuffix(".__main__")
        super().__init__(prog=f"python -m {name}", description=description)
        self.add_argument("--json", type=writable, metavar="FILE", help="also write JSON here")
        self.add_argument("--page", type=page_path, metavar="FILE", help="also write Markdown here")

    def report(
        self, options: argparse.Namespace, tables: Mapping[str, Sequence[Row]], note: str = ""
    ) -> None:
        """Print titled tables under the command and the machine that made them."""
        machine = {
            "processor": _processor(),
            "threads": torch.get_num_threads(),
            "torch": str(torch.__version__),
            "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
        }
        title = re.split(r"[.;]\s", f"{self.description} ")[0]
        command = " ".join([self.prog, *self._given(options)])
        hardware = ", ".join(f"{name}: {value}" for name, value in machine.items() if value)
        parts = [
            f"# {title}",
            f"{_WRITTEN_BY} `{command} --page FILE` ({hardware}). {note}".strip(),
            *(f"## {title}\n\n{table(rows)}" for title, rows in tables.items()),
        ]
        print(page := "\n\n".join(parts))
        if options.page:
            options.page.write_text(page + "\n", encoding="utf-8")
        if options.json:
            content = json.dumps({"machine": machine, "tables": tables}, indent=2)
            options.json.write_text(content + "\n")

    def _given(self, options: argparse.Namespace) -> Iterator[str]:
        """Yield the options that change what is measured, without this machine's paths."""
        for name, value in vars(options).items():
            if value == self.get_default(name) or (isinstance(value, Path) and name != "data"):
                continue
            yield f"--{name}"
            if isinstance(value, Path):
                yield "DIR"
            elif value is not True:
                yield shlex.join(map(str, value if isinstance(value, list) else [value]))


def writable(text: str) -> Path:
    """Refuse now what would otherwise fail after minutes of work."""
    path = Path(text)
    if path.is_dir():
        raise argparse.ArgumentTypeError(f"cannot write {path}: it is a folder")
    if not path.parent.is_dir():
        raise argparse.ArgumentTypeError(f"cannot write {path}: there is no folder {path.parent}")
    return path


def page_path(text: str) -> Path:
    path = writable(text)
    if path.is_file() and path.stat().st_size and _WRITTEN_BY.encode() not in path.read_bytes():
        raise argparse.ArgumentTypeError(f"no benchmark wrote {path}: name another file")
    return path


def table(rows: Sequence[Row]) -> str:
    """Format rows as Markdown, with one column for each key that any of them has."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([_cell(row.get(column, "")) for column in columns] for row in rows)]
    widths = [max(3, *map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    found = listing.exists() and re.search(r"model name\s*: (.+)", listing.read_text())
    return found[1] if found else platform.processor() or platform.machine()
