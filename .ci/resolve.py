"""Resolve the dependencies to wheels for other machines, without installing or running them.

uv reads the published packages, so it sees conflicts that a locally installed CPU build of torch
hides, such as the Triton that torch requires.
"""

import itertools
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).parents[1]
PLATFORMS = [
    "x86_64-manylinux_2_28",
    "aarch64-manylinux_2_28",
    "aarch64-apple-darwin",
    "x86_64-pc-windows-msvc",
]
OLDEST_MACOS = "14.0"  # The pinned torch has no wheel for an older one.
SETUPS = {
    "default": [],
    "pinned": ["--constraint=constraints.txt", "--extra=test", "--extra=docs"],
}


def oldest_and_newest_python() -> tuple[str, str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    declared = re.findall(r"Python :: (3\.\d+)", "\n".join(project["classifiers"]))
    return declared[0], declared[-1]


def resolves(setup: str, platform: str, python: str) -> bool:
    command = [
        *(sys.executable, "-m", "uv", "pip", "compile", "pyproject.toml"),
        *("--only-binary=:all:", "--no-python-downloads", f"--python={sys.executable}"),
        *(f"--python-platform={platform}", f"--python-version={python}", *SETUPS[setup]),
    ]
    variables = os.environ | {"MACOSX_DEPLOYMENT_TARGET": OLDEST_MACOS}
    done = subprocess.run(command, cwd=ROOT, env=variables, capture_output=True, text=True)
    chosen = re.findall(r"^(?:torch|triton|cvxpylayers)==\S+", done.stdout, re.MULTILINE)
    outcome = f"FAILED\n{done.stderr}" if done.returncode else " ".join(chosen)
    print(f"{setup:8} {platform:23} Python {python}  {outcome}", flush=True)
    return done.returncode == 0


if __name__ == "__main__":
    cases = itertools.product(SETUPS, PLATFORMS, oldest_and_newest_python())
    failures = [case for case in cases if not resolves(*case)]
    sys.exit(f"These do not resolve: {failures}" if failures else 0)
