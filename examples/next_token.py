"""Sets for the next token, from distilgpt2 and gpt2 together. It downloads both."""

import argparse
from pydoc_data.topics import topics

import torch
import transformers
from torch import Tensor, nn
from torch.utils.data import DataLoader

import torchstable as ts

NAMES = "distilbert/distilgpt2", "openai-community/gpt2"


def load(is_quick: bool) -> tuple[list[nn.Module], Tensor]:
    """Return the models, and the tokens of Python's language reference."""
    text = " ".join(" ".join(topics.values()).split())
    if is_quick:
        sizes = {"vocab_size": 256, "n_embd": 8, "n_layer": 1, "n_head": 1}
        config = transformers.GPT2Config(**sizes, bos_token_id=0, eos_token_id=0)
        return [transformers.GPT2LMHeadModel(config) for _ in NAMES], torch.tensor([*text.encode()])
    tokens = transformers.AutoTokenizer.from_pretrained(NAMES[0])(text, verbose=False).input_ids
    models = [transformers.AutoModelForCausalLM.from_pretrained(name) for name in NAMES]
    return models, torch.tensor(tokens)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--texts", type=int, default=160, help="to calibrate, and as many to test")
    parser.add_argument("--length", type=int, default=32, help="the tokens in each text")
    parser.add_argument("--quick", action="store_true", help="tiny random models, and no download")
    options = parser.parse_args()
    torch.manual_seed(0)
    models, tokens = load(options.quick)
    pieces = tokens.unfold(0, options.length, options.length)
    seen, new = pieces[torch.randperm(len(pieces))[: 2 * options.texts]].chunk(2)

    model = ts.ConformalModel(models, ts.ConformalClassifier(alpha=0.1), shift_labels=True).eval()
    model.calibrate(DataLoader([{"input_ids": ids, "labels": ids} for ids in seen], batch_size=8))
    print(model.head.summary())

    hits, sizes = [], []
    with torch.inference_mode():
        for ids in new.split(8):
            sets = model(input_ids=ids).sets[:, :-1]
            hits.append(sets.gather(2, ids[:, 1:, None])[..., 0])
            sizes.append(sets.sum(2))
        following = model({"input_ids": new[:1]}, logits_to_keep=1).sets
    hits, sizes = torch.cat(hits).float(), torch.cat(sizes).float()
    print(f"coverage of the average position: {hits.mean():.3f}, with {sizes.mean():,.0f} tokens")
    print(f"coverage of the first position, which has no promise: {hits[:, 0].mean():.3f}")
    print(f"the set for the token after the first test text holds {int(following.sum()):,}")


if __name__ == "__main__":
    main()
