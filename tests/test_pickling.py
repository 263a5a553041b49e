"""Today's pickles hold public classes, arguments and state."""

import copy
import io
import pickle
import pickletools
import re

import pytest
import torch

import torchstable as ts
from tests.saved import cases

every_case = pytest.mark.parametrize("name", cases.BUILDERS)


@every_case
def test_a_copy_gives_the_same_results(name):
    module = cases.trained(name)
    twins = copy.deepcopy(module), pickle.loads(pickle.dumps(module))
    expected = cases.results(name, module, *cases.probe(name))
    for twin in twins:
        assert repr(twin) == repr(module)
        found = cases.results(name, twin, *cases.probe(name))
        torch.testing.assert_close(found, expected, atol=0, rtol=0, equal_nan=True)


@every_case
def test_a_pickle_holds_no_private_name(name):
    operations = pickletools.genops(pickle.dumps(cases.trained(name), protocol=4))
    words = {word for _, word, _ in operations if isinstance(word, str)}
    assert any(word.startswith("torchstable") for word in words)
    private = {word for word in words if re.match(r"_|torchstable.*\._", word)}
    torchs_own = {
        *vars(torch.nn.Module()),
        "_rebuild_tensor_v2",
        "_rebuild_parameter",
        "_load_from_bytes",
    }
    assert private <= torchs_own


def test_a_whole_head_loads_with_weights_only():
    head, file = cases.trained("classifier"), io.BytesIO()
    torch.save(head, file)
    file.seek(0)
    with torch.serialization.safe_globals([ts.ConformalClassifier, ts.Smallest]):
        assert torch.load(file, weights_only=True).summary() == head.summary()


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize("dumps", [pickle.dumps, pickle._dumps], ids=["C", "Python"])
def test_a_class_is_pickled_by_its_public_path(dumps, protocol):
    classes = [ts.MinSE, ts.SelectedSets, ts.online.Report, ts.layers.MinSELayer]
    pickled = dumps(classes, protocol)
    assert b"._" not in pickled
    assert pickle.loads(pickled) == classes


def test_a_result_loads_with_weights_only_by_the_name_that_released_files_hold():
    result, file = ts.SelectedSets(torch.ones(2, 3).bool(), torch.arange(2)), io.BytesIO()
    torch.save(result, file)
    file.seek(0)
    assert torch.serialization.get_unsafe_globals_in_checkpoint(file) == [
        "torchstable.SelectedSets"
    ]
    file.seek(0)
    with torch.serialization.safe_globals([ts.SelectedSets]):
        torch.testing.assert_close(torch.load(file, weights_only=True), result)


def test_a_function_is_found_where_released_pickles_name_it():
    assert pickle.loads(b"ctorchstable._selectors.functional\nminse\n.") is ts.minse


class Scaled(ts.MinSE):
    def __init__(self, factor):
        super().__init__(0.5)
        self._factor = factor

    def forward(self, sizes):
        return super().forward(self._factor * sizes)


def halve(module, inputs, result):
    return result / 2


def test_what_users_add_survives():
    selector = Scaled(-1.0).eval()
    selector.register_forward_hook(halve)
    twin, sizes = pickle.loads(pickle.dumps(selector)), torch.rand(5, 3)
    assert torch.equal(twin(sizes), ts.minse(-sizes, eta=0.5) / 2)
    assert not twin.training


def test_a_layer_keeps_what_was_assigned_and_does_not_warn_again():
    with pytest.warns(UserWarning, match="may miss"):
        layer = ts.layers.AdaMinSELayer(
            30, alpha=0.1, base_alpha=0.05, smoothing=1, solver="cvxpylayers", backend="DIFFCP"
        )
    layer.solver, layer.smoothing = "native", 0.25
    twin = copy.deepcopy(layer)
    assert (twin.solver, twin.smoothing) == ("native", 0.25)


def test_a_later_format_is_refused():
    state = ts.Smallest().__getstate__() | {"format_version": 99}
    with pytest.raises(ValueError, match="upgrade torchstable"):
        ts.Smallest().__setstate__(state)
