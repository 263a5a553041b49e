"""What only hardware can show."""

import pytest
import torch

import torchstable as ts

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
pytest.importorskip("triton")


def test_a_captured_graph_follows_its_inputs():
    selector = ts.AdaMinSE(0.1, 0.05, prior=[0.2, 0.5, 0.3]).cuda()
    sizes, noise = torch.rand(1000, 3, device="cuda"), torch.rand(1000, device="cuda")
    selector.sample(sizes, noise=noise)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        assert ts.active_backend(sizes) == "cuda"
        index = selector.sample(sizes, noise=noise)
    sizes.uniform_()
    graph.replay()
    assert torch.equal(index, selector.sample(sizes, noise=noise))


def test_a_captured_graph_shares_a_long_row():
    logits = 3 * torch.randn(41, 1, 128_000, device="cuda")
    labels = logits[:40, 0].softmax(-1).multinomial(1)[:, 0]
    head = ts.ConformalClassifier(0.2, score="aps", randomized=False).calibrate(logits[:40], labels)
    step = logits[40:]
    head(step)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        sets = head(step).sets
    for row in logits[:3]:
        step.copy_(row)
        graph.replay()
        with ts.use_backend("reference"):
            assert (sets != head(step).sets).sum() <= 1


def test_a_prior_that_one_stream_copies_is_ready_for_another():
    sizes = torch.rand(1000, 3, device="cuda")
    expected = ts.MinSE(0.1, prior=[0.2, 0.5, 0.3]).cuda()(sizes)
    selector = ts.MinSE(0.1, prior=[0.2, 0.5, 0.3])
    torch.cuda.synchronize()
    with torch.cuda.stream(torch.cuda.Stream()):
        torch.cuda._sleep(10**8)  # The copy queues behind this.
        selector(sizes)
    assert torch.equal(selector(sizes), expected)


def test_outputs_past_32_bits():
    rows = 2**31 // 8 + 1
    if torch.cuda.mem_get_info()[0] < 40 * rows:
        pytest.skip("needs 10 GiB of free GPU memory")
    sizes = torch.arange(8.0, device="cuda").expand(rows, 8)
    with ts.use_backend("cuda"):
        assert ts.minse(sizes, eta=0.0)[-1].tolist() == [0.125] * 8
