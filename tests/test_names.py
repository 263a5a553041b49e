"""Labelled data whose names disagree is refused at every entry point, and other data passes."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchstable as ts
from tests.heads.data import seeded
from torchstable import metrics
from torchstable.online import ACI, COMA, Hedge, OnlineClassifier, OnlineRegressor, StableSelection

N, STREAMS, MODELS = 60, ["T1", "T2", "T11"], ["a", "b", "c"]
RANDOM = np.random.default_rng(0)
IDS = [f"row {number}" for number in range(N)]
TARGETS = pd.Series(RANDOM.normal(size=N), IDS)
FORECASTS = pd.DataFrame(TARGETS.to_numpy()[:, None] + RANDOM.normal(size=(N, 3)), IDS, MODELS)
LABELS = pd.Series(np.arange(N) % 3, IDS)
LOGITS = pd.DataFrame(RANDOM.normal(size=(N, 3)), IDS, ["cat", "dog", "fox"])
STEP = pd.DataFrame(RANDOM.normal(size=(3, 3)), STREAMS, MODELS)
TRUTH = pd.Series([1.0, 100.0, 1000.0], STREAMS)
PRIOR = pd.Series([0.6, 0.3, 0.1], MODELS)


def refused(message="select those, in that order"):
    return pytest.raises(ValueError, match=message)


def regressor(**options):
    return ts.ConformalRegressor(0.2, **{"selector": ts.Smallest()} | options)


def classifier(**options):
    return ts.ConformalClassifier(0.2, selector=ts.Smallest(), **options)


def reloaded(module, fresh):
    fresh.load_state_dict(module.state_dict())
    return pickle.loads(pickle.dumps(fresh))


@pytest.fixture
def xr():
    return pytest.importorskip("xarray")


# The batch heads.


def test_rows_must_agree_among_outputs_targets_groups_and_auxiliary_data():
    groups, head = LABELS % 2, regressor(conditional="group")
    head.calibrate(FORECASTS, TARGETS, groups=groups)(FORECASTS[::-1], groups=groups[::-1])
    for call in (
        lambda: head.calibrate(FORECASTS, TARGETS.sort_index(), groups=groups),
        lambda: head.calibrate(FORECASTS[1:], TARGETS[:-1], groups=groups[1:]),
        lambda: head.calibrate(FORECASTS, TARGETS, groups=groups.sort_index()),
        lambda: head.calibrate(FORECASTS.to_numpy(), TARGETS, groups=groups[::-1]),
        lambda: head.calibrate(
            FORECASTS, TARGETS, groups=groups, auxiliary=(FORECASTS[::-1], TARGETS)
        ),
        lambda: head(FORECASTS, groups=groups[::-1]),
        lambda: head([FORECASTS.a.to_numpy(), FORECASTS.b, FORECASTS.c[::-1]], groups=groups),
    ):
        with refused():
            call()


def test_given_choices_and_the_targets_of_p_values_are_held_to_the_rows_too():
    head = regressor(selector="given").calibrate(FORECASTS, TARGETS, choices=LABELS)
    for call in (
        lambda: head.calibrate(FORECASTS, TARGETS, choices=LABELS[::-1]),
        lambda: head(FORECASTS, choices=LABELS[::-1]),
        lambda: head.p_values(FORECASTS, TARGETS[::-1], choices=LABELS),
    ):
        with refused():
            call()


def test_rows_that_may_or_may_not_belong_together_are_warned_of():
    dates = pd.date_range("2020", periods=N + 1)
    numbered = FORECASTS.reset_index(drop=True)
    for outputs, targets in (
        (FORECASTS.set_axis(dates[:-1]), TARGETS.set_axis(dates[1:])),
        (numbered, TARGETS.reset_index(drop=True).sort_values()),
    ):
        with pytest.warns(UserWarning, match="read by place"):
            regressor().calibrate(outputs, targets)
    # Predictions for a split of a table are often put in a new frame.
    regressor().calibrate(numbered, TARGETS.set_axis(RANDOM.permutation(3 * N)[:N]))


def test_the_class_columns_of_k_frames_must_agree_with_each_other_and_with_the_labels():
    with refused(r"logits\[1\] has the classes \['dog', 'cat', 'fox'\]"):
        classifier().calibrate([LOGITS, LOGITS[["dog", "cat", "fox"]]], LABELS)
    with refused("the numbering of the labels"):
        classifier().calibrate([LOGITS.set_axis([0, 2, 1], axis=1)], LABELS)
    with refused("the numbering of the labels"):
        OnlineClassifier(1, 0.1, num_classes=3)([LOGITS[:1].set_axis(["0", "2", "1"], axis=1)])
    classifier().calibrate([LOGITS, LOGITS.add_prefix("b_"), pd.DataFrame(LOGITS.values)], LABELS)


def test_an_xarray_is_held_to_the_dimensions_and_coordinates_of_the_calibration(xr):
    values = RANDOM.normal(size=(N, 3, 3))
    coords = {"time": range(N), "site": STREAMS, "model": MODELS}
    outputs = xr.DataArray(values, coords)
    targets = outputs.mean("model")
    head = reloaded(regressor().calibrate(outputs, targets), regressor())
    slices = [outputs.sel(model=model) for model in MODELS]
    for same in (outputs, slices, outputs.rename(time="day"), outputs.drop_vars("model")):
        assert torch.equal(head(same).intervals, head(values).intervals)
    for other in (outputs[..., ::-1], outputs[:, ::-1], slices[::-1]):
        with refused():
            head(other)
    with refused("dimension 'model' in the place of the positions"):
        head(outputs.transpose("time", "model", "site"))
    with refused("dimension 'site' in the place of the rows"):
        head.calibrate(outputs[:3], targets[:3].T)
    with refused():
        head.calibrate(outputs, targets[:, ::-1])
    regressor(positions="mean").calibrate(outputs, targets)(outputs[:, ::-1])


def test_names_carry_over_from_one_library_to_another(xr):
    head = regressor().calibrate(FORECASTS, TARGETS)
    head(xr.DataArray(FORECASTS))
    with refused():
        head(xr.DataArray(FORECASTS[["b", "a", "c"]]))


@pytest.mark.parametrize(("library", "build"), [("polars", "DataFrame"), ("pyarrow", "table")])
def test_the_columns_of_polars_and_arrow(library, build):
    table = getattr(pytest.importorskip(library), build)(FORECASTS.to_dict("list"))
    head = regressor().calibrate(table, table["a"])
    for same in (table, FORECASTS, [table[model] for model in MODELS]):
        assert torch.equal(head(same).intervals, head(FORECASTS.to_numpy()).intervals)
    with refused():
        head(table.select(["b", "a", "c"]))
    with refused():
        classifier().calibrate([table, table.select(["b", "a", "c"])], LABELS)


# The online modules.


@pytest.mark.parametrize("delay", [0, 1])
def test_labels_must_have_the_streams_of_the_forecasts(delay):
    head = OnlineRegressor(3, 0.1, num_streams=3, delay=delay)
    head(STEP)
    head = reloaded(head, OnlineRegressor(3, 0.1, num_streams=3, delay=delay))
    head(STEP.to_numpy())
    before = copy.deepcopy(head.state_dict())
    with refused(r"streams \['T1', 'T11', 'T2'\], where earlier data had \['T1', 'T2', 'T11'\]"):
        head.update(TRUTH.sort_index())
    for other in (STEP.sort_index(), STEP.rename({"T2": "T3"}), [STEP.b, STEP.a, STEP.c]):
        with refused():
            head(other)
    torch.testing.assert_close(head.state_dict(), before, equal_nan=True)
    head.update(TRUTH.to_frame("y"))
    assert head.steps.tolist() == [1, 1, 1]


def test_a_replay_and_the_loop_share_their_names():
    labels, head = FORECASTS.set_axis(STREAMS, axis=1), OnlineRegressor(3, 0.1, num_streams=3)
    for other in (labels.sort_index(axis=1), labels.sort_index()):
        with refused():
            head.replay([labels] * 3, other)
    head.replay([labels] * 3, labels)
    with refused():
        head(STEP.sort_index())
    head(STEP)


def test_the_parts_hold_streams_and_models_to_their_names():
    tracker = ACI(3, 0.1, num_streams=3)
    with refused():
        tracker.update(STEP.sort_index(), TRUTH)
    tracker.update(STEP, TRUTH)  # The call that failed has taught it nothing.
    coma = COMA(3, num_streams=3)
    coma.update(tracker(STEP), TRUTH)
    bounds = pd.DataFrame([[0.0, 1.0]] * 3, MODELS)
    delays = pd.Series([0, 1, 2], STREAMS).sort_index()
    for call in (
        lambda: tracker.update_scores(STEP[MODELS[::-1]]),
        lambda: coma.update(tracker(STEP), TRUTH.sort_index()),
        lambda: Hedge(3, 1.0, num_streams=3).update(STEP, skip=TRUTH.sort_index() > 1),
        lambda: OnlineRegressor(3, 0.1, num_streams=3, delay=delays)(STEP),
        lambda: StableSelection(3, ts.MinSE(0.1, prior=PRIOR))([bounds[::-1]]),
    ):
        with refused():
            call()


@pytest.mark.parametrize(
    "rows",
    [
        lambda t: pd.date_range("2020", periods=9)[t : t + 3],
        lambda t: pd.Index([t, t + 10, t + 20]),
        lambda t: pd.MultiIndex.from_product([[t], STREAMS]),
    ],
    ids=["horizons", "rows of a long table", "date and series"],
)
def test_rows_may_move_on_from_step_to_step_but_not_change_their_order(rows):
    head = OnlineRegressor(3, 0.1, num_streams=3)
    for t in range(3):
        head(STEP.set_axis(rows(t)))
        with refused():
            head.update(TRUTH.set_axis(rows(t))[::-1])
        head.update(TRUTH.set_axis(rows(t)))


def test_streams_with_wholly_other_names_are_warned_of_once():
    def run(head):
        for _ in range(3):
            head(STEP)
            head.update(TRUTH.add_prefix("true "))

    with pytest.warns(UserWarning, match="read by place") as caught:
        run(OnlineRegressor(3, 0.1, num_streams=3))
    assert len(caught) == 1


def test_an_online_xarray_may_not_be_transposed(xr):
    head, step = OnlineRegressor(3, 0.1, num_streams=3), xr.DataArray(STEP.values, dims=["s", "k"])
    head(step)
    with refused("transpose"):
        head(step.T)


# Functions and selectors.


def test_metrics_plots_and_adapters_hold_rows_to_their_names():
    sets, intervals = LOGITS > 0, FORECASTS[["a", "b"]]
    selected = ts.SelectedIntervals(torch.tensor(intervals.values), torch.zeros(len(TARGETS)))
    assert metrics.coverage(sets, LABELS) == metrics.coverage(sets.values, LABELS.values)
    for call in (
        lambda: metrics.coverage(sets, LABELS[::-1]),
        lambda: metrics.coverage(sets.set_axis([2, 1, 0], axis=1), LABELS),
        lambda: metrics.interval_score(intervals, TARGETS.sort_index(), 0.1),
        lambda: metrics.coverage_by_group(sets.values, LABELS, LABELS.sort_index()),
        lambda: ts.adapters.puncc_intervals((TARGETS, TARGETS - 1, TARGETS[::-1] + 1)),
        lambda: ts.plot.intervals(TARGETS, selected, TARGETS[::-1]),
    ):
        with refused():
            call()


@pytest.mark.parametrize(
    "choose",
    [
        lambda sizes: ts.minse(sizes, eta=0.1, prior=PRIOR),
        lambda sizes: ts.adaminse(sizes, alpha=0.1, base_alpha=0.05, prior=PRIOR),
        lambda sizes: ts.tune_minse(sizes, alpha=0.1, base_alpha=0.05, prior=PRIOR),
        lambda sizes: reloaded(ts.MinSE(0.1, prior=PRIOR), ts.MinSE(0.1))(sizes),
        lambda sizes: ts.AdaMinSE(0.1, 0.05, prior=PRIOR).sample(sizes, generator=seeded()),
        lambda sizes: ts.layers.MinSELayer(3, eta=0.1, smoothing=0, prior=PRIOR)(sizes),
        lambda sizes: ts.layers.MinSELayer(3, eta=0.1, smoothing=0)(sizes, prior=PRIOR),
        lambda sizes: regressor(selector=ts.MinSE(0.1, prior=PRIOR)).calibrate(sizes, TARGETS),
    ],
)
def test_a_prior_must_name_the_candidates_as_the_data_does(choose):
    choose(FORECASTS)
    with refused():
        choose(FORECASTS[["c", "a", "b"]])


def test_selections_and_votes_hold_their_arguments_to_the_candidates(xr):
    coords = {"row": IDS, "model": MODELS, "class": ["cat", "dog"]}
    masks = xr.DataArray(RANDOM.random((N, 3, 2)) < 0.5, coords)
    costs = pd.Series({"cat": 1.0, "dog": 2.0})
    ts.select_sets(masks, ts.MinSE(0.1, prior=PRIOR), size=costs)
    ts.vote_sets(masks, PRIOR)
    weights = pd.DataFrame([PRIOR] * N, IDS)
    for call in (
        lambda: ts.select_sets(masks, ts.Smallest(), size=costs[::-1]),
        lambda: ts.select_sets(masks[:, ::-1], ts.MinSE(0.1, prior=PRIOR)),
        lambda: ts.select_intervals(1.0 * masks[:, ::-1], ts.MinSE(0.1, prior=PRIOR)),
        lambda: ts.vote_sets(masks, PRIOR[::-1]),
        lambda: ts.vote_intervals(1.0 * masks, weights[::-1]),
        lambda: ts.select_sets([masks[0], masks[1, ::-1]], ts.Smallest()),
    ):
        with refused():
            call()
