"""A tool that copies or overwrites part of a module's state leaves it whole, and the user is told.

The tests with several ranks are in test_distributed.py.
"""

import copy
import pickle

import pytest
import torch
from torch.func import functional_call
from torch.optim.swa_utils import AveragedModel

import torchstable as ts
from tests.devices import OnlyOn
from tests.heads.data import seeded
from tests.heads.test_swaps import INPUT, answer, data, keeping, with_prior
from tests.online.loops import assert_same
from torchstable.online import ACI, COMA, OnlineRegressor


def averaged(use_buffers):
    def tool(target, source):
        layer = torch.nn.Linear(1, 1)
        average = AveragedModel(torch.nn.Sequential(layer), use_buffers=use_buffers)
        average.module.append(target)
        for _ in range(2):  # The first update copies, and the second averages.
            average.update_parameters(torch.nn.Sequential(layer, source))

    return tool


def over_state_dict(target, source):
    for ours, theirs in zip(
        target.state_dict().values(), source.state_dict().values(), strict=True
    ):
        if ours.is_floating_point():
            ours.mul_(0.999).add_(theirs, alpha=0.001)


def through_data(target, source):
    for ours, theirs in zip(target.buffers(), source.buffers(), strict=True):
        ours.data.copy_(0.5 * ours + 0.5 * theirs)


def sharing_data(target, source):
    for ours, theirs in zip(target.buffers(), source.buffers(), strict=True):
        ours.data = theirs.data


TOOLS = [averaged(False), averaged(True), over_state_dict, through_data, sharing_data]


def with_one_model(scale):
    forecasts, targets = data(0)
    head = ts.ConformalRegressor(0.2, selector=ts.MinSE(0.0), recalibrate=False)
    return head.calibrate(0 * forecasts, scale * targets)


@pytest.mark.parametrize("tool", TOOLS)
@pytest.mark.parametrize("build", [keeping, lambda number: with_one_model(1 + 4 * number)])
def test_a_head_keeps_its_calibration_and_warns_once(tool, build):
    head, other = build(0), build(1)
    before = copy.deepcopy(head.state_dict()), copy.deepcopy(other.state_dict())
    expected = head(INPUT, generator=seeded())
    tool(head, other)
    with pytest.warns(UserWarning, match="has kept its own.*load_state_dict"):
        assert_same(head(INPUT, generator=seeded()), expected)
    tool(head, other)
    assert_same((head.state_dict(), other.state_dict()), before)


def test_an_average_of_a_whole_model_does_not_take_thresholds_without_their_rule():
    columns = [torch.nn.Linear(2, 1, bias=False) for _ in range(2)]
    for number, column in enumerate(columns):
        column.weight.data = torch.eye(2)[number, None]
    model = ts.ConformalModel(columns, keeping(0)).eval()
    average = AveragedModel(model)
    model.head.calibrate(*data(1), generator=seeded())
    average.update_parameters(model)
    with pytest.warns(UserWarning, match="has kept its own"):
        assert answer(average) == answer(keeping(0))


@pytest.mark.parametrize("tool", [averaged(False), averaged(True), over_state_dict])
def test_averaging_a_calibration_with_itself_is_quiet_and_spoils_no_infinity(tool):
    forecasts, targets = data(0)
    head = ts.ConformalRegressor(0.2, conditional="group")
    head.calibrate(forecasts[:, :1], targets, groups=torch.arange(60) % 2)
    twin = copy.deepcopy(head)
    tool(twin, head)
    assert_same(twin.state_dict(), head.state_dict())


def test_a_threshold_that_is_edited_on_purpose_counts():
    head = keeping(0)
    head.state_dict()
    head.thresholds.fill_(3)
    assert answer(head) == (-3, 3)


def test_off_the_cpu_a_write_is_undone_without_reading_a_value():
    head = keeping(0).to("meta")
    averaged(False)(head, keeping(1).to("meta"))
    overwritten, forecasts = head.thresholds, INPUT.to("meta")
    with pytest.warns(UserWarning, match="has kept its own"), OnlyOn("meta"):
        head(forecasts)
    assert head.thresholds is not overwritten


@pytest.mark.parametrize("device", ["cpu", "meta"])
def test_functional_call_takes_only_the_buffers_of_the_same_rule(device):
    shell, wider = keeping(0).to(device), keeping(0).at(0.05)
    found = functional_call(shell, dict(wider.named_buffers()), (INPUT,))
    assert_same(found, wider(INPUT))
    with pytest.raises(RuntimeError, match="calibration with another rule"):
        functional_call(shell, dict(keeping(1).named_buffers()), (INPUT,))


def test_an_average_of_checkpoints_is_refused_but_a_cast_one_is_not():
    head, first, second = keeping(0), keeping(0).state_dict(), keeping(1).state_dict()
    mean = {key: (first[key] + second[key]) / 2 for key in first}
    with pytest.raises(ValueError, match="mixes calibrations"):
        head.load_state_dict(mean | {"_extra_state": second["_extra_state"]})
    with pytest.raises(ValueError, match="damaged header"):
        head.load_state_dict(first | {"_extra_state": 0.9 * first["_extra_state"]})
    assert answer(head) == answer(keeping(0))
    head.load_state_dict({key: value.bfloat16() for key, value in second.items()})
    assert answer(head) == pytest.approx(answer(keeping(1)), rel=1e-3)


@pytest.mark.parametrize(
    ("build", "part"), [(lambda: with_prior(0), "selector."), (lambda: COMA(2), "hedge.")]
)
def test_a_part_of_a_state_is_refused_even_if_the_load_is_not_strict(build, part):
    module, state = build(), build().state_dict()
    for is_kept in (True, False):
        some = {key: value for key, value in state.items() if key.startswith(part) == is_kept}
        with pytest.raises(ValueError, match="load it whole"):
            module.load_state_dict(some, strict=False)
    module.load_state_dict({}, strict=False)


def test_to_empty_keeps_a_state_and_makes_none_up():
    assert answer(keeping(0).to_empty(device="cpu")) == answer(keeping(0))
    for module, message in ((keeping(0), "not calibrated"), (OnlineRegressor(2, 0.1), "no state")):
        emptied = copy.deepcopy(module).to("meta").to_empty(device="cpu")
        with pytest.raises(RuntimeError, match=message):
            emptied(INPUT)
        emptied.load_state_dict(module.state_dict())
        assert answer(emptied) == answer(module)


def test_a_replica_of_a_head_serves_and_one_of_an_online_module_refuses():
    """DataParallel needs GPUs to run, but this is how it makes each replica."""
    assert answer(keeping(0)._replicate_for_data_parallel()) == answer(keeping(0))
    with pytest.raises(RuntimeError, match="replica made by DataParallel"):
        OnlineRegressor(2, 0.1)._replicate_for_data_parallel()(INPUT)


# The online modules.


def step(module, label):
    inputs = torch.tensor([[[0.0, 1.0], [0.0, label]]]) if isinstance(module, COMA) else INPUT
    issued = module(inputs)
    module.update(*[inputs][: not isinstance(module, OnlineRegressor)], label)
    return issued


def trained(kind, scale):
    module = COMA(2) if kind is COMA else kind(2, 0.3)
    for label in (1.0, 3.0, 2.0, 4.0):
        step(module, scale * label)
    return module


every_kind = pytest.mark.parametrize("kind", [OnlineRegressor, ACI, COMA])


@every_kind
@pytest.mark.parametrize("tool", [averaged(False), over_state_dict, through_data])
def test_an_online_module_keeps_its_state_and_warns(kind, tool):
    with torch.inference_mode():
        module = trained(kind, 1)
    untouched = pickle.loads(pickle.dumps(module))
    tool(module, trained(kind, 0.2))
    with pytest.warns(UserWarning, match="has kept its own state"):
        assert_same(step(module, 2.0), step(untouched, 2.0))
    assert_same(module.state_dict(), untouched.state_dict())


@pytest.mark.filterwarnings("ignore:a tool such as")  # Only on torch 2.6 does a compiled call tell.
def test_a_compiled_online_head_keeps_its_state():
    head, untouched = trained(OnlineRegressor, 1), trained(OnlineRegressor, 1)
    torch.compiler.reset()
    compiled = torch.compile(head, backend="eager", fullgraph=True)
    for _ in range(3):
        over_state_dict(head, trained(OnlineRegressor, 500))
        assert_same(compiled(INPUT), untouched(INPUT), 1e-5)
        head.update(2.0)
        untouched.update(2.0)


@every_kind
def test_a_checkpoint_may_be_read_into_a_state_dict_and_then_loaded(kind):
    """This is how `torch.distributed.checkpoint` loads."""
    module, saved = trained(kind, 1), trained(kind, 5)
    state = module.state_dict()
    for key, value in saved.state_dict().items():
        state[key].copy_(value)
    list(module.buffers())
    module.load_state_dict(state)
    assert_same(step(module, 2.0), step(saved, 2.0))
