"""Causal language models, tiny and random. Any warning that a test does not expect fails it."""

import pickle

import pytest
import torch
import transformers

import torchstable as ts
from tests.heads.data import seeded

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

WORDS, LENGTH = 30, 9
TOKENS = torch.randint(1, WORDS, (60, LENGTH), generator=seeded())
LENGTHS = torch.randint(2, LENGTH + 1, (60,), generator=seeded())
MASK = torch.arange(LENGTH) < LENGTHS[:, None]


def gpt():
    config = transformers.GPT2Config(
        vocab_size=WORDS, n_embd=8, n_layer=1, n_head=1, bos_token_id=0, eos_token_id=0
    )
    return transformers.GPT2LMHeadModel(config)


def bert(kind):
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_labels": WORDS}
    return kind(
        transformers.BertConfig(
            vocab_size=WORDS, num_hidden_layers=1, num_attention_heads=1, **sizes
        )
    )


def t5():
    config = transformers.T5Config(
        vocab_size=WORDS, d_model=8, d_kv=8, d_ff=8, num_layers=1, num_heads=1
    )
    return transformers.T5ForConditionalGeneration(config)


def head(**options):
    return ts.ConformalClassifier(0.2, recalibrate=False, selector=ts.Smallest(), **options)


def calibrated(models, shift_labels=True, options=None, **fields):
    model = ts.ConformalModel(models, head(**options or {}), shift_labels=shift_labels).eval()
    fields = {"input_ids": TOKENS, "labels": TOKENS} | fields
    batches = [
        {key: each[rows : rows + 20] for key, each in fields.items()} for rows in (0, 20, 40)
    ]
    return model.calibrate(batches, progress=False)


@pytest.mark.parametrize("ignore_index", [None, -100, 0])
@pytest.mark.parametrize("marked_by", ["labels", "attention_mask", "both", "both, on the left"])
def test_shifted_labels_give_the_head_that_shifting_by_hand_gives(marked_by, ignore_index):
    mask = MASK.flip(1) if "left" in marked_by else MASK
    tokens, labels = TOKENS * mask, TOKENS.masked_fill(~mask, -100)
    inputs = {"input_ids": tokens} | ({} if marked_by == "labels" else {"attention_mask": mask})
    given = tokens if marked_by == "attention_mask" else labels
    models = [gpt(), gpt()]
    model = calibrated(models, options={"ignore_index": ignore_index}, **inputs, labels=given)

    with torch.no_grad():
        logits = [each(**inputs).logits[:, :-1] for each in models]
    following = labels[:, 1:].masked_fill(~mask[:, :-1], -100)
    expected = head(ignore_index=-100).calibrate(logits, following)
    torch.testing.assert_close(model.head.thresholds, expected.thresholds, atol=1e-6, rtol=0)
    assert pickle.loads(pickle.dumps(model)).shift_labels


@pytest.mark.filterwarnings("ignore:the labels are the input tokens")
@pytest.mark.parametrize("shift_labels", [True, False])
def test_the_next_token_is_covered_and_without_the_shift_it_is_not(shift_labels):
    """Each token of this text is the one before plus 1 to 8. The model favours the current one."""

    def text(count):
        return torch.randint(1, 9, (count, LENGTH)).cumsum(1) % WORDS

    steps = (torch.arange(WORDS) - torch.arange(WORDS)[:, None]) % WORDS
    lookup = torch.nn.Embedding.from_pretrained(-steps / 2 + 0.1 * torch.randn(WORDS, WORDS))
    model = ts.ConformalModel([lookup], head(), shift_labels=shift_labels).eval()
    seen, new = text(500), text(500)
    sets = model.calibrate([(seen, seen)], progress=False)(new).sets
    rate = ts.metrics.coverage(sets[:, :-1], new[:, 1:]).rate
    assert (abs(rate - 0.8) < 4 * 0.4 * (2 / (500 * (LENGTH - 1))) ** 0.5) == shift_labels


@pytest.mark.parametrize("build", [gpt, lambda: torch.nn.Embedding(WORDS, WORDS)])
def test_a_causal_model_with_its_inputs_as_labels_warns(build):
    with pytest.warns(UserWarning, match="shift_labels=True") as caught:
        calibrated([build(), build()], shift_labels=False)
    assert len(caught) == 1


def test_padded_labels_warn_too():
    fields = {"attention_mask": MASK, "labels": TOKENS.masked_fill(~MASK, -100)}
    with pytest.warns(UserWarning, match="shift_labels=True"):
        calibrated([gpt()], False, {"ignore_index": -100}, **fields)


def test_labels_that_are_shifted_twice_warn():
    with pytest.warns(UserWarning, match="shift_labels=False"):
        calibrated([gpt()], labels=TOKENS.roll(-1, 1))


@pytest.mark.parametrize(
    ("build", "fields"),
    [
        (gpt, {"labels": TOKENS.roll(-1, 1)}),
        (lambda: bert(transformers.BertForMaskedLM), {"attention_mask": MASK}),
        (lambda: bert(transformers.BertForTokenClassification), {}),
        (t5, {"decoder_input_ids": TOKENS.roll(1, 1)}),
    ],
    ids=["shifted by hand", "masked", "tagger", "seq2seq"],
)
def test_labels_that_need_no_shift_stay_quiet(build, fields):
    assert calibrated([build()], shift_labels=False, **fields).head.thresholds.isfinite().all()


def test_shift_labels_refuses_what_has_no_next_token():
    with pytest.raises(ValueError, match=r"\[B, T\], since shift_labels=True"):
        calibrated([gpt()], labels=TOKENS[:, 0])
    with pytest.raises(ValueError, match="shift_labels is for a classifier"):
        ts.ConformalModel([gpt()], ts.ConformalRegressor(0.1), shift_labels=True)


@torch.no_grad()
def test_the_ways_to_ask_for_the_last_position_agree():
    model, batch = calibrated([gpt(), gpt()]), transformers.BatchEncoding({"input_ids": TOKENS})
    expected = model(batch).sets[:, -1]
    for given in (batch, dict(batch, labels=TOKENS), TOKENS):
        assert torch.equal(model(given, logits_to_keep=1).sets[:, 0], expected)
    assert torch.equal(
        model.head([each(TOKENS).logits[:, -1] for each in model.models]).sets, expected
    )


@torch.no_grad()
def test_one_model_extends_the_callers_cache():
    model, cache = calibrated([gpt()]), transformers.DynamicCache()
    model(TOKENS[:, :-1], cache=cache)
    assert torch.equal(model(TOKENS[:, -1:], cache=cache).sets, model(TOKENS).sets[:, -1:])


@torch.no_grad()
def test_several_models_never_share_a_cache():
    net, cache = gpt(), transformers.DynamicCache()
    model = calibrated([net, net])
    net(TOKENS[:, :-1], cache=cache)
    seen = []
    net.register_forward_hook(lambda _, __, result: seen.append(result.logits))
    with pytest.warns(UserWarning, match="yours does not grow"):
        model(TOKENS[:, -1:], cache=cache)
    assert cache.get_seq_length() == LENGTH - 1
    torch.testing.assert_close(seen[:2], [net(TOKENS).logits[:, -1:]] * 2)
