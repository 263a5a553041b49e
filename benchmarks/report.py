"""Print results as Markdown tables, and write them as JSON."""

import argparse
import json
import platform
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch

Row = Mapping[str, object]


def add_json_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the results here")


def table(rows: Sequence[Row]) -> str:
    """Format rows as Markdown, with one column for each key that any of them has."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    lines = [columns, *([_cell(row.get(column, "")) for column in columns] for row in rows)]
    widths = [max(3, *map(len, cells)) for cells in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def report(tables: Mapping[str, Sequence[Row]], json_path: Path | None = None) -> None:
    """Print titled tables under a description of the machine."""
    machine = {
        "processor": platform.machine(),
        "threads": torch.get_num_threads(),
        "torch": str(torch.__version__),
        "gpu": torch.cuda.get_device_name() if torch.cuda.is_available() else None,
    }
    print(", ".join(f"{name}: {value}" for name, value in machine.items()))
    for title, rows in tables.items():
        print(f"\n{title}\n\n{table(rows)}")
    if json_path:
        json_path.write_text(json.dumps({"machine": machine, "tables": tables}, indent=2) + "\n")


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return str(value)
