"""Walk tensors in nested containers.

Torch's functions for this also know the containers that other libraries register, but they are
private. If a release drops them, the stand-ins here walk tuples, lists and dictionaries.
"""

import copy
from collections.abc import Callable
from typing import Any

__all__ = ["name_for_export", "tree_leaves", "tree_map", "tree_map_only"]


def _plain_map(function: Callable[[Any], Any], tree: Any) -> Any:
    if isinstance(tree, dict):
        mapped = copy.copy(tree)
        for key, value in tree.items():
            mapped[key] = _plain_map(function, value)
        return mapped
    if type(tree) in (tuple, list) or hasattr(tree, "_make"):
        rebuild = getattr(tree, "_make", type(tree))
        return rebuild([_plain_map(function, part) for part in tree])
    return function(tree)


def _plain_leaves(tree: Any) -> list[Any]:
    leaves: list[Any] = []
    _plain_map(leaves.append, tree)
    return leaves


try:
    from torch.utils._pytree import tree_leaves, tree_map
except ImportError:
    tree_leaves = _plain_leaves  # type: ignore[assignment]
    tree_map = _plain_map  # type: ignore[assignment]


def tree_map_only(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    """Apply a function to the leaves of one type, and keep the others."""
    return tree_map(lambda leaf: function(leaf) if isinstance(leaf, kind) else leaf, tree)


def name_for_export(kind: type, name: str) -> None:
    """Tell `torch.export.save` what to call a named tuple, which it otherwise refuses."""
    try:
        from torch.utils._pytree import _register_namedtuple
    except ImportError:
        return
    _register_namedtuple(kind, serialized_type_name=name)
