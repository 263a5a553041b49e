"""Programs that run with no torchstable: loaded afresh, compiled ahead of time, and as ONNX."""

import copy
import functools
import math
import subprocess
import sys

import onnxruntime
import pytest
import torch
from torch.utils._pytree import tree_leaves, tree_map

import torchstable as ts
from tests.heads.data import classification, regression, seeded
from torchstable._kernels.labels.contract import POWERS
from torchstable._kernels.rules.contract import POOLS
from torchstable._rules.label_blend import LabelBlend
from torchstable._rules.pools import plain_gate
from torchstable._scores.labels import label_score

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")

# With this eta a draw is always the smallest set, so that runtimes need not share their noise.
DRAWN = ts.MinSE(9.0, prior=[0.2, 0.3, 0.5])
HEADS = {
    "power blend": ("lac", {}),
    "smallest": ("raps", {"selector": ts.Smallest(), "randomized": False}),
    "drawn by class": ("saps", {"selector": DRAWN, "conditional": "class", "randomized": False}),
    "label vote": ("lac", {"selector": ts.MinSE(0.5), "vote": True}),
    "maps": ("lac", {"class_dim": 1}),
    "single": ("absolute", {"blend": False}),
    "network": ("absolute", {}),
    "blend": ("scaled", {}),
    "shaped": ("cqr", {}),
    "median": ("absolute", {}),
    "Exponential": ("scaled", {"selector": ts.Exponential(1.0), "vote": True}),
    "Laplace": ("lac", {"selector": ts.Laplace(1.0), "vote": True}),
    "drawn by group": ("cqr", {"selector": ts.AdaMinSE(0.2, 0.001), "conditional": "group"}),
    "horizons": ("scaled", {"selector": ts.Smallest(), "max_models": 2}),
    "interval vote": ("scaled", {"recalibrate": False, "vote": True}),
}
RESULTS = ts.SelectedSets, ts.SelectedIntervals, ts.VotedSets, ts.IntervalUnion
RUN = """
import sys, torch
for program, cases in torch.load(sys.argv[1]).items():
    load = torch._inductor.aoti_load_package if "aoti" in program else torch.export.load
    run = load(program) if "aoti" in program else load(program).module()
    print(program)
    for inputs, expected in cases:
        torch.testing.assert_close(tuple(run(*inputs)), expected, equal_nan=True)
assert "torchstable" not in sys.modules
"""


def points(name, count, seed):
    score, _ = HEADS.get(name, ("lac", {}))
    shape = (
        (count, 2 + seed, 3) if name == "maps" else (count, 4) if name == "horizons" else (count,)
    )
    total = torch.Size(shape).numel()
    found = (
        classification(total, seed=seed)
        if score in ("lac", "raps", "saps")
        else regression(total, score, seed=seed)
    )
    outputs, targets = (part.unflatten(0, shape) for part in found)
    if name == "maps":
        outputs = [part.movedim(-1, 1).contiguous() for part in outputs.unbind(-2)]
    if name == "network":  # Each model is right on a range of its own.
        outputs = (
            targets[:, None].clamp(torch.tensor([-9, -0.5, 0.5]), torch.tensor([-0.5, 0.5, 9]))
            + 0.02 * outputs
        )
    if name == "median":
        outputs += 1e3 * (torch.rand(outputs.shape, generator=seeded()) < 0.1)
    if name == "model":
        outputs = outputs[:, 0].contiguous()
    return outputs, targets, {"groups": torch.arange(count) % (3 + seed)} if "group" in name else {}


def calibrated(name):
    outputs, targets, groups = points(name, 900, 0)
    if name == "model":
        model = ts.ConformalModel(
            [torch.nn.Linear(6, 6) for _ in range(3)], ts.ConformalClassifier(0.2, max_models=2)
        ).eval()
        return model.calibrate(
            torch.utils.data.DataLoader(torch.utils.data.TensorDataset(outputs, targets), 300),
            progress=False,
        )
    score, options = HEADS[name]
    kind = ts.ConformalRegressor if targets.is_floating_point() else ts.ConformalClassifier
    if name in ("blend", "shaped", "median"):  # Too few points for a network.
        options = {"auxiliary_share": 0.001 if name == "blend" else 0.06}
    head = kind(0.2, score=score, **options).calibrate(
        outputs, targets, **groups, generator=seeded()
    )
    assert name not in POOLS[1:] or name == head._ready().calibration.rule.stored_name
    return head


@functools.cache
def exported(name):
    """Return the program, and inputs of other sizes with the results that the module gives."""
    torch.manual_seed(0)
    module, (example, _, groups) = calibrated(name), points(name, 1, 0)
    cases = []
    for count in (1, 50):
        outputs, _, ids = points(name, count, 1)
        with torch.no_grad():
            cases.append(((outputs, *ids.values()), tuple(module(outputs, **ids))))
    return ts.export(module, example, **groups), cases


def run_elsewhere(files, folder):
    torch.save(files, folder / "cases.pt")
    subprocess.run([sys.executable, "-c", RUN, folder / "cases.pt"], cwd=folder, check=True)


def test_saved_programs_run_in_a_process_without_torchstable(tmp_path):
    files = {}
    for name in (*HEADS, "model"):
        program, files[f"{name}.pt2"] = exported(name)
        assert "torchstable" not in {
            getattr(node.target, "namespace", "") for node in program.graph.nodes
        }
        # Saving renames a program's results, and other tests share this one.
        torch.export.save(copy.deepcopy(program), tmp_path / f"{name}.pt2")
    run_elsewhere(files, tmp_path)


def test_an_aotinductor_package(tmp_path):
    """One package holds all the programs, since each compilation takes long."""
    names = "model", "drawn by class", "network", "blend", "shaped", "drawn by group"
    programs, cases = zip(*map(exported, names), strict=True)

    class Together(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.parts = torch.nn.ModuleList(program.module() for program in programs)

        def forward(self, inputs):
            return tuple(
                result
                for part, own in zip(self.parts, inputs, strict=True)
                for result in part(*own)
            )

    joined = [
        (([own for own, _ in size],), tuple(tree_leaves([found for _, found in size])))
        for size in zip(*cases, strict=True)
    ]
    batch = torch.export.Dim("batch", max=2**40)
    program = torch.export.export(
        Together(), joined[-1][0], dynamic_shapes=tree_map(lambda _: {0: batch}, joined[-1][0])
    )
    torch._inductor.aoti_compile_and_package(program, package_path=str(tmp_path / "aoti.pt2"))
    run_elsewhere({"aoti.pt2": joined}, tmp_path)


def in_onnxruntime(program):
    return onnxruntime.InferenceSession(
        torch.onnx.export(program, dynamo=True, verbose=False).model_proto.SerializeToString()
    )


def run_session(session, inputs):
    feed = {
        each.name: value.numpy()
        for each, value in zip(session.get_inputs(), tree_leaves(inputs), strict=True)
    }
    return tuple(map(torch.from_numpy, session.run(None, feed)))


@pytest.mark.parametrize("name", [*HEADS, "model"])
def test_onnx(name):
    program, cases = exported(name)
    session = in_onnxruntime(program)
    names = tuple(each.name for each in session.get_outputs())
    assert names in [kind._fields for kind in RESULTS]
    for inputs, expected in cases:
        torch.testing.assert_close(run_session(session, inputs), expected, equal_nan=True)


def routed_points(name, count, seed):
    """Return a case's points with a choice for each, so a map has one for each of its pixels."""
    outputs, targets, keywords = points(name, count, seed)
    return outputs, targets, keywords | {"choices": torch.randint(3, targets.shape)}


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("maps", ts.ConformalClassifier(0.2, selector="given", class_dim=1)),
        (
            "drawn by group",
            ts.ConformalRegressor(0.2, selector="given", score="cqr", conditional="group"),
        ),
    ],
)
def test_a_program_takes_a_routers_choices(name, head):
    outputs, targets, keywords = routed_points(name, 300, 0)
    head.calibrate(outputs, targets, **keywords)
    example, _, keywords = routed_points(name, 1, 0)
    program = ts.export(head, example, **keywords)

    outputs, _, keywords = routed_points(name, 50, 1)
    expected, choices = tuple(head(outputs, **keywords)), keywords.pop("choices")
    arguments = outputs, *keywords.values()
    torch.testing.assert_close(program.module()(*arguments, choices=choices), expected)
    torch.testing.assert_close(run_session(in_onnxruntime(program), (arguments, choices)), expected)


def test_a_routed_model_needs_its_choices_and_no_other_takes_any():
    inputs, labels, keywords = routed_points("model", 300, 0)
    model = ts.ConformalModel(
        [torch.nn.Linear(6, 6) for _ in range(3)], ts.ConformalClassifier(0.2, selector="given")
    ).eval()
    model.calibrate([{"inputs": inputs, "labels": labels, **keywords}], progress=False)
    run = ts.export(model, inputs[:1], choices=keywords["choices"][:1]).module()
    torch.testing.assert_close(run(inputs, **keywords), tuple(model(inputs, **keywords)))
    with pytest.raises(ValueError, match="choices is needed"):
        ts.export(model, inputs)
    with pytest.raises(ValueError, match="needs a head built with selector='given'"):
        ts.export(calibrated("model"), inputs, **keywords)


class Sentences(torch.nn.Embedding):
    def forward(self, input_ids, attention_mask):
        return (super().forward(input_ids) * attention_mask[..., None]).sum(1)


def sentences(count, length):
    ids = torch.randint(9, (count, length))
    return {"input_ids": ids, "attention_mask": (ids > 0).long()}


def sentence_classifier():
    model = ts.ConformalModel([Sentences(9, 4)], ts.ConformalClassifier(0.2)).eval()
    return model.calibrate([(sentences(50, 6), torch.randint(4, (50,)))], progress=False)


BATCH, LENGTH = torch.export.Dim("examples", max=99), torch.export.Dim("length", max=512)
BOTH = {"input_ids": {0: BATCH, 1: LENGTH}, "attention_mask": (BATCH, LENGTH)}


@pytest.mark.parametrize("shapes", [{1: LENGTH}, BOTH, (BOTH,), {"inputs": BOTH}])
def test_a_sentence_classifier_takes_any_length(shapes):
    model = sentence_classifier()
    run = ts.export(model, sentences(1, 6), dynamic_shapes=shapes).module()
    for batch in (sentences(1, 2), sentences(7, 40)):
        assert torch.equal(run(batch)[0], model(batch).sets)


def test_onnx_takes_any_length_and_is_asked_by_name():
    model, batch = sentence_classifier(), sentences(7, 40)
    session = in_onnxruntime(ts.export(model, sentences(1, 6), dynamic_shapes={1: LENGTH}))
    (sets,) = session.run(["sets"], {f"inputs_{key}": ids.numpy() for key, ids in batch.items()})
    assert torch.equal(torch.from_numpy(sets), model(batch).sets)


class Dropping(torch.nn.Module):
    """Each output is 1 on average, through another form of dropout."""

    def forward(self, ones):
        dropped = [
            torch.nn.functional.dropout(ones, 0.2),
            torch.nn.functional.dropout(ones.clone(), 0.2, inplace=True),
            torch.nn.functional.dropout1d(ones, 0.2),
        ]
        return torch.cat(dropped, 1)


def test_onnx_keeps_mc_dropout_on():
    ones = torch.ones(2000, 1)
    model = ts.ConformalModel([Dropping()], ts.ConformalRegressor(0.1)).eval()
    model.calibrate([(ones[:50], torch.ones(50, 3))], progress=False)
    session = in_onnxruntime(ts.export(model, ones[:2]))
    centres = torch.from_numpy(session.run(["intervals"], {"inputs": ones.numpy()})[0]).mean(-1)
    margin = 4 * 0.5 / 2000**0.5
    assert centres.mean(0).tolist() == pytest.approx([1, 1, 1], abs=margin)
    assert centres.std(0).tolist() == pytest.approx([0.5, 0.5, 0.5], abs=margin)


@pytest.mark.parametrize("shapes", [{"tokens": {1: LENGTH}}, {2: LENGTH}, LENGTH])
def test_dynamic_shapes_that_do_not_fit_the_example(shapes):
    with pytest.raises(ValueError, match="dynamic_shapes must name axes of the example"):
        ts.export(sentence_classifier(), sentences(1, 6), dynamic_shapes=shapes)


@pytest.mark.parametrize("name", ["smallest", "interval vote"])
def test_torchs_own_export_of_a_head_can_be_saved(name, tmp_path):
    head, (outputs, _, _) = calibrated(name), points(name, 9, 1)
    torch.export.save(torch.export.export(head, (outputs,)), tmp_path / "head.pt2")
    found = torch.export.load(tmp_path / "head.pt2").module()(outputs)
    assert type(found) is type(head(outputs))
    torch.testing.assert_close(tuple(found), tuple(head(outputs)), equal_nan=True)


@pytest.mark.parametrize("power", POWERS)
def test_a_blend_makes_one_tensor_as_large_as_the_logits(power):
    """A program has no chunks, so each further one would cost as much as plain torch's softmax."""
    logits, _ = classification(50, count=4, classes=100)
    blend = LabelBlend("blend", (0, 1, 2, 3), 4, plain_gate(4, 1.0), power)
    with torch.profiler.profile(profile_memory=True) as profile:
        blend.combine(label_score("lac", from_logits=True, allow_empty=False), logits)
    assert sum(event.self_cpu_memory_usage >= logits.nbytes for event in profile.events()) == 1


def test_a_blend_takes_infinite_and_missing_logits_and_leaves_them_as_they_were():
    head, (logits, _, _) = calibrated("power blend"), points("power blend", 9, 1)
    logits[0], logits[1, 0, :2], logits[2, 1, 3] = -math.inf, math.inf, math.nan
    before = logits.clone()
    sets, _ = ts.export(head, logits).module()(logits)
    torch.testing.assert_close(logits, before, equal_nan=True, rtol=0, atol=0)
    assert torch.equal(sets, head(logits).sets)
    assert sets[2].all()


def test_a_random_rule_keeps_its_coverage():
    logits, labels = classification(6000)
    head = ts.ConformalClassifier(0.2, score="aps", selector=ts.MinSE(0.5)).calibrate(
        logits[:3000], labels[:3000]
    )
    run = ts.export(head, logits[:2]).module()
    assert not torch.equal(run(logits)[0], run(logits)[0])
    assert ts.metrics.coverage(run(logits[3000:])[0], labels[3000:]).rate == pytest.approx(
        0.8, abs=4 * 0.4 * (1 / 2250 + 1 / 3000) ** 0.5
    )
