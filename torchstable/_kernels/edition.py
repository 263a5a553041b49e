"""A digest that changes with any of the kernels' source.

Numba and Triton keep compiled code on disk, and neither sees all that the code depends on. With
this in their keys, an upgrade cannot be served the old code.
"""

import hashlib
from pathlib import Path

_SOURCES = sorted(Path(__file__).parent.rglob("*.py"))
EDITION = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:8]
