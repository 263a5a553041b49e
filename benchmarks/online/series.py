"""The two series: ELEC2 as Gasparin and Ramdas prepare it, and simulated ARMA(1,1)."""

import csv
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.batch.data import DataError, MissingDataError, Table, read_csv

LAGS = 6
AUTOREGRESSION, MOVING_AVERAGE = 0.9, 0.1
ELEC2 = Table(
    file="electricity-normalized.csv",
    rows=45312,
    columns=("period", "nswprice", "nswdemand", "vicprice", "vicdemand", "transfer"),
    requirement="",
    member="",
)
# Columns of the features: four prices and demands, then the lags from the oldest to the latest.
# The first three choices are Gasparin and Ramdas's.
ELEC2_FEATURES = {
    "covariates": [0, 1, 2, 3],
    "AR(2)": [8, 9],
    "ARX(2)": [0, 8, 9],
    "all features": list(range(4 + LAGS)),
}
_SOURCE = "It is in the folder Elec2 of https://github.com/matteogaspa/coma."


class Series(NamedTuple):
    """Features [R, T, D] and targets [R, T], for R runs or one that all runs share."""

    features: np.ndarray
    targets: np.ndarray


def load_elec2(folder: Path, table: Table = ELEC2) -> Series:
    """Predict the morning `transfer` from both states' price and demand, and from its own lags."""
    path = folder / table.file
    if not path.exists():
        raise MissingDataError(f"{path} does not exist. {_SOURCE}")
    try:
        values = read_csv(path.read_bytes(), table)
        if values.min() < 0 or values.max() > 1:
            raise DataError(f"its values span {values.min():g} to {values.max():g}, not 0 to 1")
        for _ in range(2):  # The file starts with two runs of a filled-in, constant `transfer`.
            values = values[np.argmax(values[:, -1] != values[0, -1]) :]
        values = values[(values[:, 0] >= 0.375) & (values[:, 0] <= 0.5)]
        if len(values) <= LAGS:
            raise DataError(f"only {len(values)} rows have a period from 0.375 to 0.5")
    except (DataError, csv.Error, OSError) as error:
        raise DataError(f"{path}: {error}. Expected the normalised ELEC2. {_SOURCE}") from error
    lags, targets = _lagged(values[None, :, -1])
    return Series(np.concatenate([values[None, LAGS:, 1:-1], lags], -1), targets)


def simulate_arma(seeds: range, length: int) -> Series:
    """Predict y_t = 0.9 y_(t-1) + e_t + 0.1 e_(t-1) from its lags, with standard normal e."""
    burn_in = 100
    total = burn_in + LAGS + length
    noise = np.stack([np.random.default_rng([seed, 0]).standard_normal(total) for seed in seeds])
    values = noise.copy()
    for t in range(1, total):
        values[:, t] += AUTOREGRESSION * values[:, t - 1] + MOVING_AVERAGE * noise[:, t - 1]
    return _lagged(values[:, burn_in:])


def _lagged(values: np.ndarray) -> Series:
    return Series(sliding_window_view(values[:, :-1], LAGS, axis=1), values[:, LAGS:])
