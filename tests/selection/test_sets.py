"""Selection and votes among sets made elsewhere."""

import math

import pytest
import torch

import torchstable as ts
from tests.oracles import margin

INF, NAN = math.inf, math.nan
MASKS = torch.tensor([[[0, 0, 0], [1, 1, 0], [0, 0, 1]]], dtype=torch.bool)


@pytest.mark.parametrize(
    ("options", "winner"),
    [
        ({}, 2),
        ({"allow_empty": True}, 0),
        ({"size": [1, 1, 5]}, 1),
        ({"size": [1, 1, INF]}, 1),
        ({"size": lambda masks: -masks.sum(-1)}, 1),
    ],
)
def test_the_notion_of_size_decides(options, winner):
    sets, index = ts.select_sets(MASKS, ts.Smallest(), **options)
    assert index.tolist() == [winner]
    assert torch.equal(sets, MASKS[:, winner])


def test_empty_and_nan_intervals_rank_last():
    intervals = torch.tensor([[[NAN, 1], [1, 0], [-INF, INF], [0, 5], [2, 4]]])
    assert ts.select_intervals(intervals, ts.Smallest()).intervals.tolist() == [[2, 4]]
    assert ts.select_intervals(intervals, ts.Smallest(), allow_empty=True).index == 1
    assert ts.select_intervals(intervals, ts.Smallest(), size=lambda i: i[..., 0].abs()).index == 3


def test_the_whole_line_beats_an_empty_interval():
    assert ts.select_intervals([[[1, 0], [INF, INF], [-INF, INF]]], ts.Smallest()).index == 2


def test_a_generator_repeats_the_draw():
    intervals = torch.rand(99, 4, 2).cumsum(-1)
    first, second = (
        ts.select_intervals(intervals, ts.MinSE(0.2), generator=torch.Generator().manual_seed(1))
        for _ in range(2)
    )
    assert torch.equal(first.index, second.index)
    assert torch.equal(first.intervals, intervals[torch.arange(99), first.index])


def test_noise_on_huge_pages_is_what_torch_draws():
    sizes, selector = torch.rand(2**20 + 3, 4), ts.MinSE(0.2)
    ours, theirs = (torch.Generator().manual_seed(1) for _ in range(2))
    expected = selector.sample(sizes, noise=torch.rand(len(sizes), generator=theirs))
    assert torch.equal(selector.sample(sizes, generator=ours), expected)
    assert torch.equal(ours.get_state(), theirs.get_state())
    torch.manual_seed(1)
    assert torch.equal(selector.sample(sizes), expected)


@pytest.mark.parametrize("batch", [(0,), (), (2, 3)])
def test_any_batch_shape(batch):
    masks, intervals = torch.rand(*batch, 4, 5) < 0.5, torch.rand(*batch, 4, 2)
    chances = torch.full((*batch, 4), 0.25)
    assert ts.select_sets(masks, ts.MinSE(1), size=torch.ones(5)).sets.shape == (*batch, 5)
    assert ts.select_intervals(intervals, ts.MinSE(1)).intervals.shape == (*batch, 2)
    assert ts.vote_sets(masks, chances).sets.shape == (*batch, 5)
    assert ts.vote_intervals(intervals, chances).contains(torch.zeros(batch)).shape == batch


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32, torch.float64])
@pytest.mark.parametrize("count", [2, 6, 10, 14, 50])
def test_an_exact_half_is_kept_and_less_is_not(count, dtype):
    chances = torch.full((1, count), 1 / count, dtype=dtype)
    masks = torch.arange(count)[None, :, None] < torch.tensor([count // 2, count // 2 - 1])
    assert ts.vote_sets(masks, chances).sets.tolist() == [[True, False]]
    intervals = torch.stack([torch.zeros(1, count), masks.sum(-1) - 0.5], -1)
    assert ts.vote_intervals(intervals, chances).intervals[0, 0].tolist() == [0, 0.5]


def test_an_interval_vote_matches_counting_point_by_point():
    intervals = torch.randint(12, (300, 5, 2)).float()
    intervals[::7, 0], intervals[::5, 1, 0] = torch.tensor([-INF, INF]), NAN
    chances = ts.minse(torch.rand(300, 5), eta=math.log(1.25))
    union = ts.vote_intervals(intervals, chances)
    length = torch.zeros(300)
    for point in torch.arange(-1, 13, 0.5):
        holds = (intervals[..., 0] <= point) & (point <= intervals[..., 1])
        is_kept = (holds * chances).sum(-1) >= 0.4999
        assert torch.equal(union.contains(point.expand(300)), is_kept)
        length += is_kept * (point % 1 > 0)
    assert torch.equal(union.size, length)


def test_a_vote_at_most_doubles_miscoverage_and_can_do_so():
    points = 50_000
    # With probability 0.25, a random 2 of 5 sets miss: each one does with probability 0.1.
    misses = (torch.rand(points, 5).argsort(-1) < 2) & (torch.rand(points, 1) < 0.25)
    selector = ts.MinSE(math.log(1.3))
    covered = ts.vote_sets(~misses[..., None], selector((~misses).float())).sets
    missed, bound = 1 - float(covered.float().mean()), selector.miscoverage_bound(0.1, 5)
    assert bound + margin(bound, points) < missed <= 2 * bound + margin(bound, points)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ts.select_sets(torch.rand(2, 3, 4), ts.Smallest()), "masks must hold booleans"),
        (lambda: ts.select_sets(MASKS, ts.Smallest(), size=[1, 2]), "one cost per class"),
        (lambda: ts.select_sets(MASKS, ts.Smallest(), size=torch.sum), "one size per candidate"),
        (lambda: ts.select_intervals(torch.rand(2, 2, 3), ts.Smallest()), r"\[N, K, 2\]"),
        (lambda: ts.vote_sets(MASKS, [[0.5, 0.5]]), "probabilities must have shape"),
        (lambda: ts.vote_sets(MASKS, [[1, 2, 3]]), "probabilities must sum to 1"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
