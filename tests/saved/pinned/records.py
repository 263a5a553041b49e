"""Turn nested results into a flat table of plain values, which JSON holds without loss."""

import hashlib
import math

import torch

MOST_REALS = 64  # A longer tensor is thinned. Its digest still covers every bit.


def flattened(value, path=""):
    """Return {path: leaf}. A tensor's leaf is a dict."""
    if isinstance(value, torch.Tensor):
        return {path: _tensor_record(value)}
    if not isinstance(value, (dict, list, tuple)):
        return {path: value}
    if not value:
        return {path: "empty"}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        inner: leaf
        for key, part in items
        for inner, leaf in flattened(part, f"{path}/{key}").items()
    }


def _tensor_record(tensor):
    values = tensor.detach().flatten()
    record = {"dtype": str(tensor.dtype), "shape": list(tensor.shape)}
    if not tensor.is_floating_point():
        return record | {"values": values.long().tolist()}
    step = max(1, math.ceil(len(values) / MOST_REALS))
    digest = hashlib.sha256(repr(values.tolist()).encode()).hexdigest()[:16]
    return record | {"values": values[::step].tolist(), "digest": digest}
