"""The models at inference must be those that were calibrated: in modes, weights and inputs.

Any warning that a test does not expect fails it.
"""

import copy
import dataclasses
import io
import pickle
import warnings
from collections import UserDict
from functools import partial

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchstable as ts
from tests.heads.data import seeded
from torchstable._heads import watch

POINTS = 2000
INPUTS = torch.randn(2 * POINTS, 8, generator=seeded())
NOISE = 0.1 * torch.randn(2 * POINTS, generator=seeded(1))
OWN_NOISE = seeded(2)
FEW = INPUTS[:4]
MARGIN = 4 * 0.3 * (2 / POINTS + 1 / POINTS) ** 0.5  # Half the points may be auxiliary.

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def network(*middle):
    return nn.Sequential(nn.Linear(8, 16), *middle, nn.ReLU(), nn.Linear(16, 1))


def with_dropout_on(net):
    for layer in net.eval().modules():
        layer.training = isinstance(layer, nn.Dropout)
    return net


def calibrated(models, targets=NOISE, points=200, batch=100, **options):
    loader = DataLoader(TensorDataset(INPUTS[:points], targets[:points]), batch)
    model = ts.ConformalModel(models, ts.ConformalRegressor(0.1, **options))
    return model.calibrate(loader, progress=False)


def coverage(run, targets):
    with torch.no_grad():
        return ts.metrics.coverage(run(INPUTS[POINTS:].clone())[0], targets[POINTS:]).rate


def warns_once(model, message, inputs=FEW):
    with pytest.warns(UserWarning, match=message) as caught:
        model(inputs)
    assert [each.filename for each in caught] == [__file__]
    model(inputs)


# Modes.


def mc_dropout(**options):
    """The targets lie close to what the network gives with no dropout."""
    net = network(nn.Dropout(0.5)).eval()
    targets = (net(INPUTS)[:, 0] + 0.3 * NOISE).detach()
    return net, calibrated([with_dropout_on(net)] * 5, targets, POINTS, 500, **options), targets


@pytest.mark.parametrize(
    "options",
    [{}, {"max_models": 1}, {"max_models": 2}, {"blend": False}, {"selector": ts.Smallest()}],
    ids=str,
)
def test_mc_dropout_covers_whoever_calls_eval(options):
    net, model, targets = mc_dropout(**options)
    assert coverage(model, targets) == pytest.approx(0.9, abs=MARGIN)
    nn.Sequential(model).train().eval()
    assert [layer.training for layer in net] == [False, True, False, False]
    assert coverage(model, targets) == pytest.approx(0.9, abs=MARGIN)


def test_control_dropout_that_is_turned_on_after_calibration_falls_short_and_warns():
    net, _, targets = mc_dropout(blend=False)
    model = calibrated([net.eval()] * 5, targets, POINTS, 500, blend=False)
    with_dropout_on(net)
    warns_once(model, "For MC dropout")
    assert coverage(model, targets) < 0.9 - 4 * MARGIN


def test_a_program_and_a_loaded_state_keep_the_dropout_on():
    net, model, targets = mc_dropout(max_models=2)
    net.eval()
    assert coverage(ts.export(model, FEW).module(), targets) == pytest.approx(0.9, abs=MARGIN)
    assert not net[1].training
    head = ts.ConformalRegressor(0.1, max_models=2)
    fresh = ts.ConformalModel([network(nn.Dropout(0.5))] * 5, head)
    fresh.load_state_dict(model.state_dict())
    assert coverage(fresh.eval(), targets) == pytest.approx(0.9, abs=MARGIN)


@pytest.mark.parametrize("change", [nn.Module.eval, nn.Module.train, lambda net: net[1][0].train()])
def test_a_change_of_any_layers_mode_warns(change):
    net = with_dropout_on(network(nn.Sequential(nn.RReLU()), nn.Dropout()))
    model = calibrated([net])
    model(FEW)
    change(net)
    warns_once(model, r"model 0 is not in the train or eval modes.*call \.eval")


# Weights.


def step(net, **options):
    net(FEW).sum().backward()
    torch.optim.AdamW(net.parameters(), 0.1, **options).step()


def average_through_data(net):
    for weights in net.parameters():
        weights.data.mul_(0.9)


def edit_one_row(net):
    with torch.no_grad():
        net[0].weight[9] = 0


def other():
    return network(nn.BatchNorm1d(16)).eval()


def quantise(model):
    with warnings.catch_warnings(action="ignore"):
        torch.ao.quantization.quantize_dynamic(model.models[1], inplace=True)


CHANGES = {
    "a step": lambda model: step(model.models[1]),
    "a fused step": lambda model: step(model.models[1], fused=True),
    "an edit through data": lambda model: average_through_data(model.models[1]),
    "one row": lambda model: edit_one_row(model.models[1]),
    "other weights": lambda model: model.models[1].load_state_dict(other().state_dict()),
    "assigned": lambda model: model.models[1].load_state_dict(other().state_dict(), assign=True),
    "running statistics": lambda model: model.models[1].train()(FEW) is model.eval(),
    "another model": lambda model: model.models.__setitem__(1, other()),
    "another list": lambda model: setattr(model, "models", model.models[:1].append(other())),
    "another layer": lambda model: model.models[1].__setitem__(3, nn.Linear(16, 1).eval()),
    "one more layer": lambda model: model.models[1].append(nn.Linear(1, 1).eval()),
    "quantised": quantise,
    "cast and back": lambda model: model.models[1].bfloat16().float(),
    "only the models' part of a state": lambda model: model.load_state_dict(
        {"models.1.3.bias": torch.ones(1)}, strict=False
    ),
}


def pair():
    return calibrated([other(), other()], selector=ts.Smallest()).eval()


@pytest.mark.parametrize("name", CHANGES)
def test_changed_weights_warn_until_the_next_calibration(name):
    model = pair()
    model(FEW)
    CHANGES[name](model)
    warns_once(model, "the weights of model 1 changed after calibration.*calibrate again")
    warns_once(copy.deepcopy(model), "the weights of model 1")
    model.calibrate(DataLoader(TensorDataset(INPUTS[:200], NOISE[:200]), 100), progress=False)(FEW)


def test_a_cast_of_the_whole_warns():
    with pytest.warns(UserWarning, match=r"the weights of models \[0, 1\]|coarser") as caught:
        pair().bfloat16()(FEW.bfloat16())
    assert "the weights" in str(caught[0].message)


def test_a_calibration_knows_its_weights_wherever_it_goes():
    model, fresh = pair(), pair()
    warns_once(ts.ConformalModel(fresh.models, model.head), "the weights")
    fresh.head.load_state_dict(model.head.state_dict())
    warns_once(fresh.at(0.2), "the weights")
    step(model.models[0])
    fresh.load_state_dict(model.state_dict())
    warns_once(fresh, "the weights of model 0")
    with pytest.warns(UserWarning, match="the weights of model 0"):
        ts.export(model, FEW)


def test_a_swap_of_models_with_no_weights_warns():
    first = nn.AdaptiveAvgPool1d(1).eval()
    model = calibrated([first])
    model.models[0] = nn.AdaptiveMaxPool1d(1).eval()
    warns_once(model, "the weights of model 0")


def reloaded(model, **options):
    file, fresh = io.BytesIO(), pair()
    torch.save(model.state_dict(), file)
    file.seek(0)
    fresh.load_state_dict(torch.load(file, weights_only=True), **options)
    return fresh


def with_same_weights_again(model):
    model.models[0].load_state_dict(copy.deepcopy(model.models[0].state_dict()))
    model.models[1] = torch.compile(copy.deepcopy(model.models[1]), backend="eager")
    return model


def after_a_backward_pass(model):
    model(FEW).intervals.sum().backward()
    return model.requires_grad_(False)


@pytest.mark.parametrize(
    "sound",
    [
        reloaded,
        lambda model: reloaded(model, assign=True),
        copy.deepcopy,
        lambda model: pickle.loads(pickle.dumps(model)),
        lambda model: model.to("cpu").share_memory(),
        lambda model: model.double().float(),
        lambda model: model.train().eval().at(0.1),
        with_same_weights_again,
        after_a_backward_pass,
    ],
)
def test_the_same_weights_stay_quiet(sound):
    model = pair()
    expected = model(FEW).intervals
    torch.testing.assert_close(sound(model)(FEW).intervals, expected)


def test_a_model_that_never_runs_may_change():
    model = calibrated([other(), other()], max_models=1)
    (kept,) = model.head.summary().models
    step(model.models[1 - kept].train())
    assert (model(FEW).index == kept).all()


class Counting(nn.LazyLinear):
    cls_to_become = None

    def __init__(self):
        super().__init__(1)
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, inputs):
        self.calls += 1
        return super().forward(inputs)


def test_a_layer_that_renormalises_its_own_weights_stays_quiet():
    model = ts.ConformalModel([nn.EmbeddingBag(99, 1, max_norm=0.01)], ts.ConformalRegressor(0.1))
    model.eval().calibrate([(torch.arange(50)[:, None], NOISE[:50])], progress=False)
    for _ in range(2):  # The first call renormalises the rows that calibration never met.
        assert model(torch.arange(99)[:, None]).intervals.isfinite().all()


def built_in_inference_mode():
    with torch.inference_mode():
        return network()


def scripted():
    if not hasattr(torch.jit, "script"):
        pytest.skip("this torch has no TorchScript")
    return torch.jit.script(network())


@pytest.mark.parametrize("build", [Counting, built_in_inference_mode, scripted])
@pytest.mark.filterwarnings("ignore:.*(Lazy modules|torch.jit)")
def test_unusual_models_stay_quiet_until_they_change(build):
    model = calibrated([build().eval()])
    with torch.inference_mode():
        assert torch.equal(model(FEW).intervals, model(FEW).intervals)
        next(model.parameters()).add_(1)
        warns_once(model, "the weights")


def test_a_call_looks_at_a_part_of_a_large_model_and_a_few_calls_at_all(monkeypatch):
    monkeypatch.setattr(watch, "_MOST_PER_CALL", 4)
    model = calibrated([network(*(nn.Linear(16, 16) for _ in range(6))).eval()])
    looked_at, original = [], watch.version_of
    monkeypatch.setattr(watch, "version_of", lambda each: looked_at.append(each) or original(each))
    model(FEW)
    assert len(looked_at) == 4
    model.models[0][0].weight.data += 1
    for _ in range(3):
        model(FEW)
    warns_once(model, "the weights")


class Opaque(torch.Tensor):
    """The values of a subclass are never read, just as a call never reads those on a GPU."""


@pytest.mark.parametrize("name", ["a step", "other weights", "assigned", "another layer"])
def test_weights_that_cannot_be_read_are_judged_by_what_the_host_knows(name):
    models = [other(), other()]
    models[1].register_buffer("opaque", torch.ones(1).as_subclass(Opaque))
    models[1].load_state_dict = partial(models[1].load_state_dict, strict=False)
    model = calibrated(models, selector=ts.Smallest()).eval()
    model.share_memory().train().eval()(FEW)
    CHANGES[name](model)
    warns_once(model, "the weights of model 1")


def test_another_number_of_models_is_refused():
    with pytest.raises(ValueError, match=r"models holds 1 modules.*calibrated with 2"):
        ts.ConformalModel([other()], pair().head).eval()(FEW)


# The batch.


class Applying(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, values):
        return self.function(values)


def without_statistics():
    return nn.BatchNorm1d(16, track_running_stats=False)


def in_train_mode_inside():
    net = network(nn.BatchNorm1d(16)).eval()
    net[1].train()
    return net


DEPENDENT = {
    "no running statistics": lambda: network(without_statistics()),
    "BatchNorm in train mode": in_train_mode_inside,
    "and MC dropout": lambda: with_dropout_on(network(without_statistics(), nn.Dropout())),
    "centred": lambda: network(Applying(lambda x: x - x.mean(0))),
    "scaled by the largest": lambda: network(Applying(lambda x: x / x.abs().max())),
    "softmax on the wrong axis": lambda: network(nn.Softmax(0)),
    "divided by the size": lambda: network(Applying(lambda x: x / len(x))),
    "recurrent along the batch": lambda: network(nn.GRU(16, 16), Applying(lambda pair: pair[0])),
    "attention along the batch": lambda: network(nn.TransformerEncoderLayer(16, 2, 16)),
}


@pytest.mark.parametrize("name", DEPENDENT)
def test_outputs_that_depend_on_the_batch_warn(name):
    with pytest.warns(UserWarning, match="model 1 depend on the other examples") as caught:
        calibrated([network(), DEPENDENT[name]()], selector=ts.Smallest())
    assert len(caught) == 1


@pytest.mark.parametrize("batch", [1, 2])
def test_even_tiny_batches_show_it(batch):
    with pytest.warns(UserWarning, match="depend on the other examples"):
        calibrated([DEPENDENT["centred"]()], points=20, batch=batch)


def under_autocast():
    net = network(*(nn.Linear(16, 16) for _ in range(4)))
    return Applying(lambda x: torch.autocast("cpu", torch.bfloat16)(net)(x).float())


def quantised():
    with warnings.catch_warnings(action="ignore"):
        return torch.ao.quantization.quantize_dynamic(network())


@pytest.mark.parametrize(
    "build",
    [
        lambda: network(nn.BatchNorm1d(16), nn.LayerNorm(16)),
        lambda: with_dropout_on(network(nn.Dropout(0.9))),
        lambda: network(Applying(lambda x: x + torch.randn_like(x))),
        lambda: network(Applying(lambda x: x + torch.randn(x.shape, generator=OWN_NOISE))),
        lambda: nn.Sequential(network(), Applying(lambda x: x.squeeze())),
        under_autocast,
        quantised,
    ],
)
@pytest.mark.parametrize("batch", [2, 100])
def test_noise_and_rounding_are_no_dependence(build, batch):
    assert calibrated([build()], points=20, batch=batch).head.thresholds.isfinite().all()


def test_a_batch_of_another_layout_is_never_cut_up():
    class Bags(nn.EmbeddingBag):
        def forward(self, inputs):
            sizes.append(len(inputs[1]))
            return super().forward(*inputs)

    sizes, item = [], ((torch.randint(9, (60,)), torch.arange(0, 60, 3)), NOISE[:20])
    ts.ConformalModel([Bags(9, 1)], ts.ConformalRegressor(0.1)).calibrate([item], progress=False)
    assert set(sizes) == {20}


# Inputs.


def test_no_model_sees_anothers_edits():
    editing, good = nn.Sequential(nn.ReLU(inplace=True), nn.Linear(8, 1)), nn.Linear(8, 1)
    targets = (good(INPUTS)[:, 0] + NOISE).detach()
    model = calibrated([editing, good], targets, POINTS, 500, max_models=1).eval()
    assert model.head.summary().models == (1,)
    assert coverage(model, targets) == pytest.approx(0.9, abs=MARGIN)
    assert float(model.head.thresholds) == pytest.approx(0.1645, rel=0.15)


@dataclasses.dataclass
class Graph:
    nodes: dict


@pytest.mark.parametrize(
    ("pack", "unpack"),
    [
        (lambda x: x, lambda x: x),
        (lambda x: {"a": [x, "text"]}, lambda fields: fields["a"][0]),
        (lambda x: UserDict(a=x), lambda fields: fields["a"]),
        (lambda x: Graph({"a": x}), lambda graph: graph.nodes["a"]),
        (lambda x: x.numpy(), torch.from_numpy),
    ],
)
def test_inputs_of_any_form_stay_as_they_were(pack, unpack):
    models = [Applying(lambda given: unpack(given).mul_(2).sum(1)) for _ in range(2)]
    inputs, targets = INPUTS[:50].clone(), 2 * INPUTS[:50].sum(1)
    model = ts.ConformalModel(models, ts.ConformalRegressor(0.1, recalibrate=False)).eval()
    model.calibrate([(pack(inputs), targets)], progress=False)
    torch.testing.assert_close(model(pack(inputs)).intervals, targets[:, None].expand(-1, 2))
    assert torch.equal(inputs, INPUTS[:50])


def test_compiled_and_exported_models_leave_the_inputs_too():
    models = [nn.Sequential(nn.ReLU(inplace=True), nn.Linear(8, 1)), network()]
    model, inputs = calibrated(models, selector=ts.Smallest()).eval(), FEW.clone()
    expected = model.head([each(FEW.clone()) for each in models]).intervals
    torch.compiler.reset()
    for run in (
        torch.compile(model, fullgraph=True, backend="eager"),
        ts.export(model, FEW).module(),
    ):
        torch.testing.assert_close(run(inputs)[0], expected)
        assert torch.equal(inputs, FEW)
