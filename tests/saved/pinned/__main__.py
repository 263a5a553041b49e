"""Write the pinned files: `python -m tests.saved.pinned`. None is ever rewritten."""

import io
import json
import lzma
import zipfile

import torch

from tests.saved.pinned import OPERATORS, RESULTS, STATES, heads, operators
from tests.saved.pinned.records import flattened


def save_compressed(program, path):
    """A program is a zip file, which torch leaves uncompressed but reads either way."""
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # It holds absolute paths.
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    with zipfile.ZipFile(buffer) as plain, zipfile.ZipFile(path, "x") as packed:
        for entry in plain.infolist():
            packed.writestr(entry, plain.read(entry), zipfile.ZIP_DEFLATED)


def save_states(names):
    buffer = io.BytesIO()
    torch.save({name: heads.calibrated_head(name).state_dict() for name in names}, buffer)
    with lzma.open(STATES, "xb") as file:
        file.write(buffer.getvalue())


def main():
    module, inputs = operators.EveryOperator(), operators.inputs()
    results = {name: flattened(heads.outcome(name)) for name in heads.NAMES}
    results["operators"] = flattened(module(inputs))
    save_compressed(torch.export.export(module, (inputs,), strict=False), OPERATORS)
    with lzma.open(RESULTS, "xt") as file:
        json.dump(results, file)
    save_states([name for name in heads.BATCH if "/summary/comparison/0/0" in results[name]])


if __name__ == "__main__":
    main()
