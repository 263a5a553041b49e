"""Imports point down the layers of the package."""

import re
from pathlib import Path

import torchstable

LAYERS = [
    "_core _example scores",
    "_state",
    "_kernels",
    "_selectors",
    "_sets _scores",
    "_rules",
    "_calibration metrics plot adapters",
    "_heads layers online",
    "__init__",
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names.split()}


def test_no_import_points_up():
    package = Path(torchstable.__file__).parent
    imports = {
        (path.relative_to(package).parts[0].removesuffix(".py"), target)
        for path in package.rglob("*.py")
        for target in re.findall(r"from torchstable(?:\.| import )(\w+)", path.read_text())
    }
    assert ("_heads", "_rules") in imports
    assert [pair for pair in imports if HEIGHT[pair[0]] < HEIGHT[pair[1]]] == []
