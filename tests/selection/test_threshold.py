"""The split-conformal threshold."""

import math
from fractions import Fraction

import pytest
import torch

import torchstable as ts


@pytest.mark.parametrize(
    ("count", "alpha", "expected"), [(6, 0.2, 6), (9, 0.5, 5), (9, 0.7, 3), (9, 0.1, 9)]
)
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.int64])
def test_values_worked_by_hand(count, alpha, expected, dtype):
    assert ts.conformal_threshold((torch.randperm(count) + 1).to(dtype), alpha) == expected


def test_the_rank_matches_exact_arithmetic():
    for count in (99, 199, 299, 999):
        for percent in range(1, 100):
            rank = math.ceil((count + 1) * (1 - Fraction(percent, 100)))
            assert ts.conformal_threshold(torch.arange(1, count + 1), percent / 100) == rank


def test_too_few_scores_give_infinity_and_say_how_many_are_needed():
    with pytest.warns(UserWarning, match="5 calibration points.*At least 9 are needed"):
        assert ts.conformal_threshold(torch.rand(5, 2), 0.1).tolist() == [math.inf] * 2


def test_more_scores_than_torch_quantile_takes():
    assert ts.conformal_threshold(torch.arange(2.0**24, -1, -1), 0.5) == 2**23


def test_nan_names_its_row():
    with pytest.raises(ValueError, match="scores has NaN in row 1"):
        ts.conformal_threshold([[1, 2], [3, math.nan]], 0.5)


def test_past_the_limit_is_refused_without_reading():
    with pytest.raises(ValueError, match="the limit is 268,435,456"):
        ts.conformal_threshold(torch.zeros(1).expand(2**28 + 1), 0.1)
