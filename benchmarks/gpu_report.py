"""Run the CUDA tests and the head and selection benchmarks on a GPU, and write one page."""

import argparse
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import torch

from benchmarks.report import page_path

ROOT = Path(__file__).parents[1]
BENCHMARKS = ("benchmarks.heads", "benchmarks.selection")
_LAST_LINES = 200


def obstacle() -> str | None:
    if not torch.cuda.is_available():
        return (
            f"torch {torch.__version__} finds no GPU. This needs an NVIDIA GPU, its driver and a "
            "CUDA build of torch. Without them, `pytest tests/cuda` runs the kernels on an emulator"
        )
    for name in ("triton", "pytest"):
        if importlib.util.find_spec(name) is None:
            return f'{name} is not installed: run `pip install --editable ".[test]"`'
    for name in ("TORCHSTABLE_BACKEND", "TRITON_INTERPRET", "EMULATED_GPU"):
        if os.environ.get(name):
            return f"{name} would keep the kernels off the GPU: unset it"
    return None


def section(title: str, *arguments: str) -> tuple[str, bool]:
    """Run Python with these arguments. Return its part of the page, and whether it succeeded."""
    command = " ".join(["python", *arguments])
    print(f"Running {command}", flush=True)
    done = subprocess.run([sys.executable, *arguments], cwd=ROOT, capture_output=True, text=True)
    is_sound = done.returncode == 0
    heading = f"## {title}: {'completed' if is_sound else 'FAILED'}\n\n`{command}`"
    if is_sound and done.stdout.startswith("# "):  # A benchmark prints a page with its own title.
        body = re.sub("^#", "##", done.stdout.partition("\n")[2].strip(), flags=re.MULTILINE)
        log = done.stderr
    else:
        body, log = "", done.stdout + done.stderr
    ending = "\n".join(log.splitlines()[-_LAST_LINES:])
    parts = heading, body, ending and f"```text\n{ending}\n```"
    return "\n\n".join(filter(None, parts)), is_sound


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_report", description=__doc__)
    parser.add_argument("--page", type=page_path, default=str(ROOT / "benchmarks/results/gpu.md"))
    parser.add_argument("--quick", action="store_true", help="give the benchmarks tiny inputs")
    options = parser.parse_args()
    if reason := obstacle():
        sys.exit(f"No report was written: {reason}.")

    major, minor = torch.cuda.get_device_capability()
    parts = [
        "# The kernels on a GPU",
        f"Written by `{parser.prog}` ({torch.cuda.get_device_name()}, sm_{major}{minor}, "
        f"torch {torch.__version__}, Triton {importlib.import_module('triton').__version__}).",
    ]
    # A kernel that falls back to the reference must not be timed as if it had run.
    strict = "-W", "error:torchstable:RuntimeWarning"
    sizes = ["--quick"] if options.quick else []
    steps = {
        "Tests": ("-m", "pytest", "--quiet", "--tb=line", "tests/cuda"),
        **{name: (*strict, "-m", name, "--device", "cuda", *sizes) for name in BENCHMARKS},
    }
    failed = []
    for title, arguments in steps.items():
        text, is_sound = section(title, *arguments)
        parts.append(text)
        failed += [] if is_sound else [title]
        options.page.write_text("\n\n".join(parts) + "\n", encoding="utf-8")
    print(f"Wrote {options.page}")
    if failed:
        sys.exit(f"These failed, and the page says how: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
