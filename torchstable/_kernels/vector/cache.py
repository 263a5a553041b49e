"""Keep compiled kernels on disk, so that a fault there costs a compilation and nothing more.

Numba chooses the folder and serialises the code, but its files are not safe to trust. They have no
checksum, and an index gives each variant the next free number, which two processes can both take.
One of them then loads code for other types, or for another processor. So here each variant has one
file, named after what it was compiled for and sealed with a checksum, and there is no index.
"""

import contextlib
import hashlib
import pickle
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache, NullCache
from numba.core.serialize import dumps

from torchstable._kernels.edition import EDITION

_SEAL_BYTES = hashlib.sha256().digest_size


def cache_for(function: Callable[..., Any]) -> Any:
    """Return the function's cache, which keeps nothing if no folder is writable."""
    # Numba watches only the kernel's own file, so an upgrade that changed an inlined part would
    # run the old code. It does go by the name.
    function.__qualname__ += f"_{EDITION}"
    try:
        return _Cache(function)
    except Exception:
        return NullCache()


class _Cache(FunctionCache):  # type: ignore[misc]
    """Whatever goes wrong is a miss, after which Numba compiles and saves the variant afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        origin = numba.__version__, self._impl.locator.get_source_stamp()
        self._cache_file = _SealedFiles(Path(self.cache_path), self._impl.filename_base, origin)

    def load_overload(self, *arguments: Any) -> Any:
        with contextlib.suppress(Exception):
            return super().load_overload(*arguments)
        return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


class _SealedFiles:
    """One function's variants. A key holds the argument types and the processor."""

    def __init__(self, folder: Path, stem: str, origin: object) -> None:
        self._folder = folder
        self._stem = stem
        self._origin = origin

    def load(self, key: object) -> Any:
        path = self._path(key)
        content = path.read_bytes()
        payload = content[_SEAL_BYTES:]
        if content[:_SEAL_BYTES] != self._seal(key, payload):
            return None
        _log("loaded from", path)
        return pickle.loads(payload)

    def save(self, key: object, data: Any) -> None:
        path = self._path(key)
        payload = dumps(data)
        draft = self._folder / f"{uuid.uuid4().hex}.tmp"
        try:
            draft.write_bytes(self._seal(key, payload) + payload)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        _log("saved to", path)

    def _path(self, key: object) -> Path:
        variant = hashlib.sha256(repr(key).encode()).hexdigest()[:16]
        return self._folder / f"{self._stem}.{variant}.nbc"

    def _seal(self, key: object, payload: bytes) -> bytes:
        return hashlib.sha256(repr((self._stem, self._origin, key)).encode() + payload).digest()


def _log(action: str, path: Path) -> None:
    """Honour NUMBA_DEBUG_CACHE, as Numba's own files do."""
    if numba.config.DEBUG_CACHE:
        print(f"[cache] data {action} {str(path)!r}")
