"""The heads' step in the CPU kernels: it equals plain torch, and its writes in place never show."""

import copy
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import torchstable as ts
from tests.online.loops import assert_same
from tests.online.test_heads import DELAYS, HEADS, C, K, S, both_heads, build, looped, series
from torchstable._kernels.online.cpu import classifier, regressor
from torchstable._scores.intervals import REGRESSION_SCORES, AbsoluteScore
from torchstable.online import OnlineClassifier, OnlineRegressor


def assert_within_rounding(actual, expected):
    """A classifier's probabilities are float32, though its state is float64."""
    torch.testing.assert_close(actual, expected, rtol=1e-5, atol=1e-6, equal_nan=True)


def started(name, delay=1):
    """Return a head whose last steps ran in place, and a series to go on with."""
    head = build(name, delay)
    outputs, labels = series(name, 8)
    looped(head, outputs, labels)
    return head, outputs, labels


def step(head, outputs, labels):
    issued = head(outputs)
    head.update(labels)
    return issued


@pytest.mark.parametrize("name", [name for name in HEADS if name != "own interval"])
def test_the_loop_equals_plain_torch_and_may_change_places_with_it(name):
    outputs, labels = series(name, 24)
    plain, compiled, mixed = (build(name, DELAYS) for _ in range(3))
    with ts.use_backend("reference"):
        expected = looped(plain, outputs, labels)
    assert_within_rounding(looped(compiled, outputs, labels), expected)
    assert_within_rounding(compiled.state_dict(), plain.state_dict())

    for t, step_outputs in enumerate(outputs):
        with ts.use_backend("reference" if t % 5 == 0 else "auto"):
            mixed(step_outputs)
        with ts.use_backend("reference" if t % 7 == 0 else "auto"):
            mixed.update(labels[t - torch.tensor(DELAYS), range(S)])
    assert_within_rounding(mixed.state_dict(), plain.state_dict())


@pytest.mark.parametrize("name", ["absolute", "cqr", "lac", "probabilities"])
def test_extreme_outputs_equal_plain_torch(name):
    outputs, labels = series("lac" if name == "probabilities" else name, 16)
    extremes = torch.tensor([math.inf, -math.inf, 3e38, -3e38, 0.0, 0.0])
    if name == "probabilities":
        outputs, extremes = outputs.softmax(-1), torch.tensor([math.inf, -1.0, 0.0, 0.0])
    picks = extremes[torch.randint(len(extremes), outputs.shape)]
    outputs[1:] = picks.where(torch.rand(outputs.shape) < 0.2, outputs)[1:]

    def run():
        if name != "probabilities":
            return looped(build(name), outputs, labels)
        head = OnlineClassifier(K, 0.3, num_classes=C, num_streams=S, from_logits=False)
        return looped(head, outputs, labels)

    with ts.use_backend("reference"):
        expected = run()
    assert_within_rounding(run(), expected)


@both_heads
def test_threads_that_share_the_streams_change_no_result(name, monkeypatch):
    outputs, labels = series(name, 8)
    expected = looped(build(name, DELAYS), outputs, labels)

    def one_stream_in_each_thread(work, rows, row_cost):
        with ThreadPoolExecutor(rows) as pool:  # The last range may reach past the end.
            list(pool.map(work, [slice(0, 1), slice(1, 2), slice(2, rows + 5)]))

    for module in (classifier, regressor):
        monkeypatch.setattr(module, "for_row_ranges", one_stream_in_each_thread)
    assert_same(looped(build(name, DELAYS), outputs, labels), expected)


@both_heads
def test_a_step_copies_only_what_has_been_read(name):
    head, outputs, labels = started(name)
    before = dict(head._workspace.arrays)
    step(head, list(outputs[0].unbind(1)), labels[0].tolist())
    head.miscoverage  # noqa: B018
    step(head, outputs[0], labels[0])
    copied = {key for key, array in head._workspace.arrays.items() if array is not before[key]}
    assert copied == {"misses", "steps", "excess"}


READERS = {
    "attribute": lambda head: [head.steps, head.losses[0], head.pending_inputs.detach()],
    "get_buffer": lambda head: [head.get_buffer("excess")],
    "buffers": lambda head: list(head.buffers()),
    "state_dict": lambda head: list(head.state_dict().values()),
    "a parent's state_dict": lambda head: list(nn.Sequential(head).state_dict().values()),
    "shallow copy": lambda head: list(copy.copy(head).buffers()),
}


@both_heads
@pytest.mark.parametrize("read", READERS.values(), ids=READERS)
def test_what_was_read_keeps_its_values(name, read):
    head, outputs, labels = started(name)
    tensors = [*head(outputs[0]), *read(head)]
    expected = [tensor.clone() for tensor in tensors]
    head.update(labels[0])
    looped(head, outputs, labels)
    assert_same(tensors, expected)


@both_heads
def test_copies_moves_and_loads_go_on_as_the_head_does(name):
    head, outputs, labels = started(name)
    loaded = started(name)[0]
    loaded.load_state_dict(head.state_dict())
    twins = [
        loaded,
        copy.deepcopy(head).share_memory(),
        copy.copy(head),
        pickle.loads(pickle.dumps(head)).to("cpu", torch.float16),
    ]
    with torch.inference_mode():
        expected = looped(head, outputs, labels)
    for twin in twins:
        assert_same(looped(twin, outputs, labels), expected)
    with ts.use_backend("reference"):  # This takes over from tensors made in inference mode.
        assert_within_rounding(looped(head, outputs, labels), looped(loaded, outputs, labels))


@both_heads
def test_a_buffer_that_is_changed_or_replaced_counts(name):
    head, outputs, _ = started(name, 0)
    head.steps.fill_(100)
    head.misses = torch.zeros(2 * S, dtype=torch.int64)[::2]
    head.excess.data = torch.full_like(head.excess, 1e4)
    sets, _ = step(head, outputs[0], torch.ones(S))
    assert (sets if name == "lac" else sets.isinf()).all()
    assert head.steps.tolist() == [101] * S
    assert head.misses.tolist() == [0] * S


@both_heads
def test_a_buffer_that_does_not_fit_never_reaches_a_kernel(name):
    head = started(name)[0]
    for key, buffer in list(head.named_buffers()):
        for unfit in (buffer.flatten()[:1], buffer.half(), buffer.to("meta"), None):
            setattr(head, key, unfit)
            assert not head._claim_kernels(torch.zeros(S))
        setattr(head, key, buffer)
        assert head._claim_kernels(torch.zeros(S))


@both_heads
@pytest.mark.parametrize("value", [-(2**40), 2**40])
def test_wild_numbers_in_the_state_lead_no_kernel_out_of_bounds(name, value):
    head, outputs, labels = started(name)
    for key in ("delays", "seen", "pending_labels"):
        head.get_buffer(key).fill_(value)
    sets, _ = head.replay(outputs, labels)
    assert sets.shape[:2] == labels.shape


@both_heads
def test_input_must_fit_the_state_even_if_a_setting_was_changed(name):
    head, outputs, labels = started(name)
    head.num_streams = 2 * S
    with pytest.raises(ValueError, match="to fit the head's state"):
        head(torch.cat([outputs[0], outputs[1]]))
    with pytest.raises(ValueError, match="to fit the head's state"):
        head.update(torch.cat([labels[0], labels[1]]))


@both_heads
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64, torch.int32])
def test_strided_outputs_of_any_type_equal_plain_torch(name, dtype):
    outputs, labels = series(name, 6)
    outputs = outputs.nan_to_num(0).clamp(max=100).mul(8).to(dtype).div(8).to(dtype)
    outputs = outputs.mT.contiguous().mT
    compiled, plain = started(name, 0)[0], build(name)
    plain.load_state_dict(compiled.state_dict())
    with ts.use_backend("reference"):
        expected = looped(plain, outputs, labels.half())
    assert_within_rounding(looped(compiled, outputs, labels.half()), expected)
    assert_within_rounding(compiled.state_dict(), plain.state_dict())


def test_a_label_may_be_a_number_or_carry_a_lazy_minus_sign():
    heads = [OnlineRegressor(1, 0.1) for _ in range(3)]
    labels = [-2, torch.tensor([-2.0]), torch.tensor([2j], dtype=torch.complex128).conj().imag]
    for head, label in zip(heads, labels, strict=True):
        step(head, torch.ones(1, 1), label)
        assert head.trends[0, 0, 0] == 3


@both_heads
def test_tensors_that_no_kernel_can_read_change_nothing(name):
    head, outputs, labels = started(name)
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(RuntimeError, match=r"[sS]parse"):
        head(outputs[0].to_sparse())
    with pytest.raises(TypeError, match="labels must hold real numbers"):
        head.update(labels[0] * 1j)
    assert_same(head.state_dict(), before)


def test_a_new_score_that_reads_its_models_in_its_own_way_is_obeyed(monkeypatch):
    class Shifted(AbsoluteScore):
        def centres(self, predictions):
            return predictions[..., 0] + 5

    monkeypatch.setitem(REGRESSION_SCORES, "shifted", Shifted())
    outputs, labels = series("absolute", 6)
    head = OnlineRegressor(K, 0.3, score="shifted", num_streams=S)
    expected = looped(build("absolute"), outputs + 5, labels)
    assert_within_rounding(looped(head, outputs, labels), expected)


def test_torch_compile_takes_turns_with_the_kernels():
    head, outputs, labels = started("lac")
    twin = copy.deepcopy(head)
    torch.compiler.reset()
    compiled = torch.compile(head, backend="eager", fullgraph=True)
    for t, predict in enumerate([head, compiled, head]):
        assert_within_rounding(predict(outputs[t]), twin(outputs[t]))
        head.update(labels[t])
        twin.update(labels[t])
    assert_within_rounding(head.state_dict(), twin.state_dict())


def test_a_warning_that_is_an_error_changes_nothing():
    head, outputs, _ = started("absolute", 0)
    step(head, outputs[0], [1.0, math.nan, 1.0])
    before = copy.deepcopy(head.state_dict())
    with pytest.raises(UserWarning, match="no prediction waits"):  # The tests make it one.
        head.update([1.0, 1.0, 1.0])
    assert_same(head.state_dict(), before)


def test_a_score_that_raises_changes_nothing():
    is_broken = False

    def score(chances):
        return chances.sum() if is_broken else -chances

    head = OnlineClassifier(K, 0.3, num_classes=C, num_streams=S, score=score, delay=1)
    outputs, labels = series("lac", 6)
    looped(head, outputs, labels)
    before = copy.deepcopy(head.state_dict())
    is_broken = True
    for call in (lambda: head(outputs[0]), lambda: head.replay(outputs, labels)):
        with pytest.raises(ValueError, match="score must map"):
            call()
    is_broken = False
    assert_same(head.state_dict(), before)
