"""Read the outputs of other people's models, and say what is wrong with a file that is amiss."""

import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.batch.data import ARCHIVE_ERRORS, DataError, MissingDataError

CIFAR_FILE = "cifar100_4nets.npz"
LLM_FILE = "llm_emotion.npz"
FLUSIGHT_FILE = "flusight.npz"
FLUSIGHT_MODELS = 7  # The next is the hub's own ensemble, which pools these and others.


def load_cifar(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the networks' logits [N, K, C] and the labels [N]."""
    return _load_logits(folder / CIFAR_FILE, least_accuracy=0.5)


def load_llm(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return the language models' logits [N, K, C] and the labels [N]."""
    # The weakest is right on 32% of the questions, too near chance to reveal shuffled rows.
    return _load_logits(folder / LLM_FILE, least_accuracy=0)


def load_electricity(file: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return price forecasts [N, K, 1] and prices [N], each hour of each day being a point."""
    forecasts, targets = _load_numbers(folder / file, predictions="DKH", targets="DH")
    return forecasts.swapaxes(1, 2).reshape(targets.size, -1, 1), targets.ravel()


def load_matbench(file: str, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """Return out-of-fold predictions [N, K, 1] of a property of materials, and its values [N]."""
    predictions, targets = _load_numbers(folder / file, predictions="NK", targets="N")
    return predictions[..., None], targets


def load_flusight(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return quantile forecasts [N, K, Q] one week ahead, admissions [N] and levels [Q]."""
    path = folder / FLUSIGHT_FILE
    axes = {"predictions": "NKHQ", "targets": "NH", "levels": "Q", "horizons": "H"}
    forecasts, targets, levels, horizons = _load_numbers(path, **axes)
    if 1 not in horizons:
        raise DataError(f"{path}: the horizons must include 1 week, got {horizons.tolist()}")
    if (np.diff([0, *levels, 1]) <= 0).any():
        raise DataError(f"{path}: the levels must rise between 0 and 1, got {levels.tolist()}")
    if len(crossed := np.argwhere(np.diff(forecasts) < 0)):
        row, model = crossed[0, :2]
        raise DataError(f"{path}: model {model}'s quantiles fall as the level rises, in row {row}")
    week = horizons.tolist().index(1)
    return forecasts[:, :FLUSIGHT_MODELS, week], targets[:, week], levels


def quantiles_near(
    forecasts: np.ndarray, levels: np.ndarray, wanted: Sequence[float]
) -> np.ndarray:
    return forecasts[..., [abs(levels - level).argmin() for level in wanted]]


def _load(path: Path, **axes: str) -> list[np.ndarray]:
    """Return the named arrays. Each letter is an axis, of one length wherever it appears."""
    if not path.exists():
        raise MissingDataError(f"{path} does not exist; benchmarks/README.md describes it")
    if not zipfile.is_zipfile(path):
        raise DataError(f"{path} is not an .npz archive, or is cut short")
    try:
        with np.load(path) as archive:
            arrays = [archive[name] for name in axes]
    except (KeyError, ValueError, *ARCHIVE_ERRORS) as error:
        names = " and ".join(map(repr, axes))
        raise DataError(f"{path} must hold the arrays {names}: {error}") from error
    lengths = {}
    for array, letters in zip(arrays, axes.values(), strict=True):
        shape = tuple(map(lengths.setdefault, letters, array.shape))
        if array.ndim != len(letters) or array.shape != shape or array.size == 0:
            wanted = " and ".join(f"{name} [{', '.join(each)}]" for name, each in axes.items())
            found = ", ".join(str(each.shape) for each in arrays)
            raise DataError(f"{path} must hold {wanted}, got {found}")
    return arrays


def _load_numbers(path: Path, **axes: str) -> list[np.ndarray]:
    arrays = _load(path, **axes)
    for name, array in zip(axes, arrays, strict=True):
        if array.dtype.kind not in "fiu" or not np.isfinite(array).all():
            raise DataError(f"{path}: the {name} must be finite numbers")
    return [array.astype(np.float64) for array in arrays]


def _load_logits(path: Path, least_accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    logits, labels = _load(path, logits="NKC", labels="N")
    if logits.dtype.kind != "f" or not np.isfinite(logits).all():
        raise DataError(f"{path}: the logits must be finite floats")
    classes = logits.shape[2]
    if labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() >= classes:
        raise DataError(f"{path}: the labels must be integers from 0 to {classes - 1}")
    if (logits >= 0).all() and np.allclose(logits.sum(2), 1, atol=1e-2):
        raise DataError(f"{path} holds probabilities; save their logarithms as 'logits'")
    # A source may store each network's rows in its own order, which is easy to overlook.
    accuracy = (logits.argmax(2) == labels[:, None]).mean(0)
    if accuracy.min() < least_accuracy:
        raise DataError(
            f"{path}: network {accuracy.argmin()} has an accuracy of {accuracy.min():.1%}; "
            "put its rows in the order of the labels"
        )
    return logits.astype(np.float32), labels.astype(np.int64)


PUBLISHED = {
    "cifar100": load_cifar,
    "llm": load_llm,
    "electricity-de": partial(load_electricity, "epf_de.npz"),
    "electricity-np": partial(load_electricity, "epf_np.npz"),
    "flusight": load_flusight,
    "perovskites": partial(load_matbench, "matbench_perovskites.npz"),
    "dielectric": partial(load_matbench, "matbench_dielectric.npz"),
}
