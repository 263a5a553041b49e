"""Two gloo processes on loopback end with what one process gets from the joined data."""

import datetime
import os
import pickle
import socket
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor
from torch.nn.parallel import DistributedDataParallel
from torch.utils.data import DataLoader, TensorDataset

import torchstable as ts
from tests.heads.data import classification, regression, seeded

POINTS = 400
CUTS = (130, 0, POINTS)  # Uneven shards, then each rank empty in turn.
HEADS = [
    lambda: ts.ConformalClassifier(0.1, score="aps"),
    lambda: ts.ConformalClassifier(0.1, score="saps", selector=ts.MinSE(0.5), conditional="group"),
    lambda: ts.ConformalClassifier(0.3, recalibrate=False, conditional="class"),
    lambda: ts.ConformalRegressor(0.1, score="scaled", selector=ts.MinSE(0.3), vote=True),
]


def assert_same_head(actual, expected):
    torch.testing.assert_close(actual.state_dict(), expected.state_dict(), atol=0, rtol=0)


def check_heads(rank, mine, world):
    for build in HEADS:
        together, alone = build(), build()
        outputs, targets = (
            classification if isinstance(alone, ts.ConformalClassifier) else regression
        )(POINTS)
        groups = torch.arange(POINTS) % 2 if "'group'" in repr(alone) else None
        alone.calibrate(outputs, targets, groups=groups, generator=seeded())
        together.calibrate(
            outputs[mine],
            targets[mine],
            groups=None if groups is None else groups[mine],
            generator=seeded(rank),  # Only the first rank's counts.
            process_group=world,
        )
        assert_same_head(together, alone)


def check_positions(rank, mine, world):
    outputs, targets = (part.unflatten(0, (POINTS, 3)) for part in regression(3 * POINTS))
    for positions in ("mean", "each", "all"):
        together, alone = (
            ts.ConformalRegressor(0.2, score="scaled", selector=ts.MinSE(0.5), positions=positions)
            for _ in range(2)
        )
        alone.calibrate(outputs, targets, generator=seeded())
        together.calibrate(
            outputs[mine], targets[mine], generator=seeded(rank), process_group=world
        )
        assert_same_head(together, alone)


def check_only_the_first_rank_gets_auxiliary_outputs(rank, world):
    received, original = [], dist.all_gather_object

    def spy(found, *rest):
        original(found, *rest)
        received.append(len(pickle.dumps(found)))

    logits, labels = classification(POINTS, classes=200, seed=rank)
    with mock.patch.object(dist, "all_gather_object", spy):
        ts.ConformalClassifier(0.1).calibrate(logits, labels, process_group=world)
    assert 0 < sum(received) < logits.nbytes / 20

    sent, gather = [], dist.gather_object
    with mock.patch.object(dist, "gather_object", lambda *x: sent.append(x[0]) or gather(*x)):
        few = logits[:20], labels[:20]
        ts.ConformalClassifier(0.1).calibrate(logits, labels, auxiliary=few, process_group=world)
    assert len(pickle.dumps(sent)) < 2 * few[0].nbytes  # And not all that they are a view of.


def check_loaders(mine, world):
    logits, labels = classification(POINTS, count=1)
    models = [torch.nn.Identity(), torch.nn.ReLU()]
    together, alone = (ts.ConformalModel(models, HEADS[0]()) for _ in range(2))
    for model, rows, group in ((together, mine, world), (alone, slice(None), None)):
        loader = DataLoader(TensorDataset(logits[rows, 0], labels[rows]), batch_size=64)
        model.calibrate(loader, generator=seeded(), process_group=group, progress=False)
    assert_same_head(together.head, alone.head)


def check_metrics(mine, world):
    logits, labels = classification(POINTS)
    sets = logits[:, 0] > 0
    for metric, arguments in [
        (ts.metrics.coverage, (sets, labels)),
        (ts.metrics.coverage_by_group, (sets, labels, labels)),
        (ts.metrics.coverage_by_size, (sets, labels)),
        (ts.metrics.mean_size, (sets,)),
        (lambda index, **options: ts.metrics.selection_shares(index, 6, **options), (labels,)),
    ]:
        assert metric(*(part[mine] for part in arguments), process_group=world) == metric(
            *arguments
        )


def check_failures(rank, world):
    logits, labels = classification(POINTS)
    for alpha, data, message in [
        (0.1, (logits, labels + rank), "labels must be whole numbers"),
        (0.1, (logits[:, rank:], labels), "the same shape"),
        (0.1 + 0.1 * rank, (logits, labels), "the same head"),
    ]:
        with pytest.raises(ValueError, match=message):
            ts.ConformalClassifier(alpha).calibrate(*data, process_group=world)
    unlike = ts.ConformalClassifier(0.1, selector=ts.MinSE(0.1 + rank))
    with pytest.raises(ValueError, match="the same head"):
        unlike.calibrate(logits, labels, process_group=world)
    late = ts.ConformalClassifier(0.1, selector=lambda sizes: sizes.argmin(-1) - rank)
    with pytest.raises(ValueError, match="selector must return indices"):
        late.calibrate(logits, labels, process_group=world)
    with pytest.raises(ValueError, match="labels must"):
        ts.metrics.coverage(logits[:, 0] > 0, labels + rank, process_group=world)


class Noisy(torch.nn.Module):
    """A network with a head, whose errors are five times as large on the second rank."""

    def __init__(self, head):
        super().__init__()
        self.shift, self.head = torch.nn.Parameter(torch.zeros(())), head

    def forward(self, forecasts):
        return self.shift, self.head(forecasts)


def check_each_rank_keeps_its_state(rank):
    labels = (1 + 4 * rank) * torch.randn(40, generator=seeded())
    forecasts = torch.zeros(1, 1)
    for build in (ts.online.OnlineRegressor, ts.online.ACI):
        wrapped, alone = build(1, 0.2), build(1, 0.2)
        network = DistributedDataParallel(Noisy(wrapped))
        for label in labels:
            loss, issued = network(forecasts)
            loss.backward()
            torch.testing.assert_close(issued, alone(forecasts))
            for module in (wrapped, alone):
                module.update(*[forecasts][: build is ts.online.ACI], label)

    head = ts.ConformalRegressor(0.2).calibrate(torch.zeros(40, 1), labels)
    expected = head(forecasts)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        network = DistributedDataParallel(Noisy(head))
        for _ in range(2):
            loss, issued = network(forecasts)
            loss.backward()
            torch.testing.assert_close(issued, expected)
    assert ["process_group=" in str(each.message) for each in caught] == [True] * rank


def check_dtensors_are_refused():
    logits, labels = classification(POINTS)
    mesh = init_device_mesh("cpu", (2,))
    stack, one = (distribute_tensor(each, mesh, [Shard(0)]) for each in (logits, logits[:, 0]))
    for outputs in (stack, [one]):
        with pytest.raises(TypeError, match=r"is a DTensor: pass \.full_tensor"):
            ts.ConformalClassifier(0.1).calibrate(outputs, labels)


def run(rank, store):
    os.environ["GLOO_SOCKET_IFNAME"] = socket.if_indextoname(1)  # The loopback interface.
    torch.set_num_threads(1)
    patience = datetime.timedelta(minutes=4)
    dist.init_process_group("gloo", store, patience, world_size=2, rank=rank)
    world = dist.group.WORLD
    check_failures(rank, world)
    check_each_rank_keeps_its_state(rank)
    check_dtensors_are_refused()
    check_only_the_first_rank_gets_auxiliary_outputs(rank, world)
    for cut in CUTS:
        mine = slice(cut, None) if rank else slice(cut)
        check_heads(rank, mine, world)
        check_positions(rank, mine, world)
        check_loaders(mine, world)
        check_metrics(mine, world)
    dist.destroy_process_group()


def test_two_ranks(tmp_path):
    processes = torch.multiprocessing.spawn(run, ((tmp_path / "store").as_uri(),), 2, join=False)
    while not processes.join():
        pass
    assert [process.exitcode for process in processes.processes] == [0, 0]
