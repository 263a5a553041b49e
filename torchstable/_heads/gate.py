"""Learn the weights of a blend: a bias for each model, and how far to trust its sureness."""

import torch
from torch import Tensor

from torchstable._scoring.base import Scorer

_STEPS = 25
_BIAS_SPREAD, _SHARPNESS_SPREAD = 1.0, 2.0  # How far the usual gate is expected to be off.
_MOST = 20.0


def usual_gate(scorer: Scorer, count: int) -> Tensor:
    return torch.tensor([0.0] * count + [scorer.usual_sharpness()], dtype=torch.float64)


def fit_gates(scorer: Scorer, outputs: Tensor, targets: Tensor, is_used: Tensor) -> Tensor:
    """Return gates [F, K + 1], each fitted on the points that a row of `is_used` [F, N] marks."""
    count = outputs.shape[1]
    with torch.inference_mode(False), torch.enable_grad():
        sureness, surprise = scorer.blend_problem(outputs.clone(), targets.clone())
        usual, used = usual_gate(scorer, count).float(), is_used.float()
        spreads = torch.tensor([_BIAS_SPREAD] * count + [_SHARPNESS_SPREAD], dtype=torch.float32)

        def gradient(gates: Tensor) -> Tensor:
            gates = gates.detach().requires_grad_()
            weights = (gates[:, :-1, None] + gates[:, -1:, None] * sureness).softmax(1)
            loss = surprise(weights, used) + ((gates - usual) / spreads).square().sum() / 2
            return torch.autograd.grad(loss, gates)[0].nan_to_num(0)

        # Rprop needs no learning rate. `torch.optim` has it, but takes seconds to import.
        gates = usual.repeat(len(used), 1)
        steps, last = torch.full_like(gates, 0.3), torch.zeros_like(gates)
        for _ in range(_STEPS):
            signs = gradient(gates).sign()
            steps = steps * torch.where(signs * last < 0, 0.5, 1.2)
            gates, last = gates - steps * signs, signs
    return gates.clamp(-_MOST, _MOST).double()
