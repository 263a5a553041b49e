"""The settings, their cached model fits, and the calibration and test splits of each fit."""

import hashlib
import os
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from benchmarks.batch.data import TABLES, load_table
from benchmarks.batch.published import PUBLISHED, quantiles_near

DATA = Path(".cache/data")
CACHE = Path(".cache/batch")
# Part of every cache key. Raise it after any change to regressors.py or specialists.py.
FIT_VERSION = 1

Arrays = tuple[np.ndarray, ...]


@dataclass(frozen=True)
class Effort:
    """How much work each setting gets."""

    fits: int
    splits: int  # Random calibration and test splits of each fit's held-out points.
    trees: int
    max_rows: int | None
    synthetic_models: tuple[int, ...]
    synthetic_calibration: tuple[int, ...]


FULL = Effort(10, 5, 50, None, (5, 10, 50), (300, 400, 500))
QUICK = Effort(2, 1, 5, 2000, (5,), (400,))


@dataclass(frozen=True)
class Setting:
    data: str
    variant: str = ""
    models: int | None = None  # None takes all that were fitted.
    calibration: int | None = None  # None takes half of the held-out points.
    points: bool = False  # Keeps only each model's point forecast.

    @property
    def name(self) -> str:
        sizes = f"n{self.calibration}-K{self.models}" if self.models else ""
        return "-".join(filter(None, [self.data, self.variant, sizes, self.points and "points"]))

    @property
    def score(self) -> str:
        if self.data in ("cifar100", "llm", "digits"):
            return "lac"
        if self.points:
            return "absolute"
        return "cqr" if self.data == "flusight" else "scaled"


@dataclass(frozen=True)
class Trial:
    """Outputs are logits [n, K, C] for the score "lac", and otherwise as in `Regressors`."""

    fit: int  # Trials of one fit share their models and points, so they are not independent.
    seed: int
    calibration_outputs: Tensor
    calibration_targets: Tensor
    test_outputs: Tensor
    test_targets: Tensor
    score: str

    @property
    def is_regression(self) -> bool:
        return self.test_targets.is_floating_point()


def settings(effort: Effort = FULL) -> list[Setting]:
    variants = ("heterogeneous", "homogeneous")
    real = [Setting(table, variant) for variant in variants for table in TABLES]
    real.append(Setting("flusight"))
    synthetic = [
        Setting("synthetic", variant, models, calibration)
        for variant in variants
        for calibration in effort.synthetic_calibration
        for models in effort.synthetic_models
    ]
    return [
        Setting("cifar100"),
        Setting("llm"),
        Setting("digits", "plain"),
        Setting("digits", "cautious"),
        *real,
        *(replace(setting, points=True) for setting in real),
        Setting("electricity-de", points=True),
        Setting("electricity-np", points=True),
        Setting("perovskites", points=True),
        Setting("dielectric", points=True),
        *synthetic,
        *(replace(setting, points=True) for setting in synthetic),
    ]


def load_data(setting: Setting, folder: Path) -> Arrays:
    """Return what the setting reads from files, if anything."""
    if setting.data in TABLES:
        return load_table(TABLES[setting.data], folder)
    return PUBLISHED[setting.data](folder) if setting.data in PUBLISHED else ()


def trials(
    setting: Setting,
    effort: Effort = FULL,
    data: Path = DATA,
    cache: Path = CACHE,
    alpha: float = 0.1,
) -> Iterator[Trial]:
    """Yield `effort.splits` trials for each of `effort.fits` fits, fitting what is not cached.

    `alpha` only chooses the quantiles of the models that forecast several.
    """
    arrays = load_data(setting, data)
    if setting.data == "flusight":
        forecasts, targets, levels = arrays
        wanted = [0.5] if setting.points else [alpha / 2, 1 - alpha / 2]
        arrays = quantiles_near(forecasts, levels, wanted), targets
    if effort.max_rows and arrays:
        rows = np.random.default_rng(0).permutation(len(arrays[0]))[: effort.max_rows]
        arrays = tuple(array[rows] for array in arrays)
    for fit in range(effort.fits):
        outputs, targets = map(torch.from_numpy, _held_out(setting, arrays, effort, fit, cache))
        outputs = outputs[:, : setting.models]
        if setting.points:
            outputs = outputs[..., 0]
        count = setting.calibration or len(targets) // 2
        for split in range(effort.splits):
            rng = np.random.default_rng([fit, split, 1])
            order = torch.from_numpy(rng.permutation(len(targets)))
            first, rest = order[:count], order[count:]
            seed = int(rng.integers(2**31))
            parts = outputs[first], targets[first], outputs[rest], targets[rest]
            yield Trial(fit, seed, *parts, setting.score)


def _held_out(setting: Setting, arrays: Arrays, effort: Effort, seed: int, cache: Path) -> Arrays:
    """Return the models' outputs and the targets on the points that no model has seen."""
    if setting.data in PUBLISHED:
        return arrays
    # Imported here so that the baselines and loaders work without scikit-learn.
    from benchmarks.batch.regressors import fit_synthetic, fit_table
    from benchmarks.batch.specialists import fit_specialists

    stem = cache / f"{setting.data}-{setting.variant}-{seed}"
    if setting.data == "digits":
        return _cached(stem, fit_specialists, cautious=setting.variant == "cautious", seed=seed)
    options = {"heterogeneous": setting.variant == "heterogeneous", "trees": effort.trees}
    if setting.data == "synthetic":
        models = max(effort.synthetic_models)
        return _cached(stem, fit_synthetic, models=models, **options, seed=seed)
    needed = (setting.calibration or 0) * 5 // 4  # Some points must be left to test on.
    if needed > len(arrays[0]) // 5:
        options["held_out"] = needed
    return _cached(stem, fit_table, *arrays, **options, seed=seed)


def _cached(stem: Path, fit: Callable[..., Arrays], *arrays: np.ndarray, **options: int) -> Arrays:
    """Return `fit(*arrays, **options)`, from a file whose name digests those arguments."""
    digest = hashlib.sha256(repr((FIT_VERSION, sorted(options.items()))).encode())
    for array in arrays:
        digest.update(array.tobytes())
    path = stem.with_name(f"{stem.name}-{digest.hexdigest()[:12]}.npz")
    if zipfile.is_zipfile(path):
        with np.load(path) as saved:
            return saved["outputs"], saved["targets"]
    outputs, targets = fit(*arrays, **options)
    save(path, outputs=outputs, targets=targets)
    return outputs, targets


def save(path: Path, **arrays: np.ndarray) -> None:
    """Write an .npz file, of which an interrupted or concurrent run never sees half."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile(dir=path.parent, suffix=".part", delete=False) as file:
        np.savez(file, **arrays)
    os.replace(file.name, path)
