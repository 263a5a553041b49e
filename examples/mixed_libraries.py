"""Select among intervals from MAPIE and crepes, each built at the level that the selector needs."""

import argparse
import math

import numpy as np
import torch
from crepes import WrapRegressor
from mapie.regression import ConformalizedQuantileRegressor
from sklearn.ensemble import GradientBoostingRegressor
from sklearn.neighbors import KNeighborsRegressor

import torchstable as ts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    points = 200 if parser.parse_args().quick else 3000
    rng = np.random.default_rng(0)
    torch.manual_seed(0)

    def draw() -> tuple[np.ndarray, np.ndarray]:
        x = rng.uniform(-2, 2, (points, 1))
        return x, np.sin(3 * x[:, 0]) + 0.3 * np.abs(x[:, 0]) * rng.normal(size=points)

    training, calibration, (x, y) = draw(), draw(), draw()
    selector = ts.MinSE(eta=math.log(1.5))
    confidence = 1 - selector.required_base_alpha(alpha=0.1, num_candidates=2)

    from_mapie = ConformalizedQuantileRegressor(
        GradientBoostingRegressor(loss="quantile", random_state=0), confidence
    )
    from_mapie.fit(*training).conformalize(*calibration)
    from_crepes = WrapRegressor(KNeighborsRegressor(20).fit(*training))
    from_crepes.calibrate(*calibration)

    candidates = {
        "MAPIE": ts.adapters.mapie_intervals(from_mapie.predict_interval(x)),
        "crepes": ts.adapters.crepes_intervals(from_crepes.predict_int(x, confidence=confidence)),
    }
    selected = ts.select_intervals(torch.stack(list(candidates.values()), dim=1), selector)
    print(f"Each candidate is built for {confidence:.1%}, so that the selection covers 90%.")
    for name, intervals in (candidates | {"selected": selected}).items():
        width, coverage = ts.metrics.mean_size(intervals), ts.metrics.coverage(intervals, y)
        print(f"{name:10}width {width:.2f}, coverage {coverage}")


if __name__ == "__main__":
    main()
