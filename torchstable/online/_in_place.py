"""Let the CPU kernels write into a head's buffers, as long as nobody else has seen those.

A tensor or `state_dict` that was read earlier must keep its values, and anyone may replace a buffer
by one of another shape. But to copy and check every buffer at every step would take most of the
step's time. So the module notices when a buffer is read or replaced. Before the kernels run again,
that buffer is checked and copied, and the copy takes its place.

The kernels only ever get these copies. Each is an array that owns its memory, which the buffer
borrows. So nothing that is done to a buffer can make a kernel read out of bounds.
"""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchstable._core.arrays import Array
from torchstable._core.modes import is_readable
from torchstable._state.seals import Buffers
from torchstable.online._delay import Delay, Delayed

Group = TypeVar("Group", bound=NamedTuple)


class Workspace:
    """The arrays behind a module's buffers.

    Attributes:
        arrays: One for each buffer. They may be used only after `claim` has succeeded.
        unseen: The buffers that were made from those arrays, and that nobody has read since.
    """

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self.unseen: dict[str, Tensor] = {}
        self._shapes: dict[str, torch.Size] = {}
        self._dtypes: dict[str, torch.dtype] = {}
        self._groups: dict[type, Any] = {}

    def expect(self, buffers: Buffers) -> None:
        """Note the shapes and types of the buffers that a constructor has just made."""
        self._shapes = {name: buffer.shape for name, buffer in buffers.items()}
        self._dtypes = {name: buffer.dtype for name, buffer in buffers.items()}

    def claim(self, buffers: Buffers) -> bool:
        """Replace each buffer that has been seen by a copy. Return False if one is not fit."""
        for name in self._shapes:
            buffer = buffers.get(name)
            if buffer is not None and buffer is self.unseen.get(name):
                continue
            if buffer is None or not self._is_fit(name, buffer):
                return False
            self.install(buffers, name, np.array(buffer.numpy(force=True), order="C"))
        return True

    def install(self, buffers: Buffers, name: str, array: Array) -> None:
        """Make a new array the buffer of this name."""
        self._groups.clear()
        self.arrays[name] = array
        buffers[name] = self.unseen[name] = torch.from_numpy(array)

    def release(self) -> None:
        """Let go of the arrays, whose memory would otherwise outlive their buffers."""
        self.unseen.clear()
        self.arrays.clear()
        self._groups.clear()

    def group(self, kind: type[Group]) -> Group:
        """Return the arrays that the fields of a named tuple name."""
        if kind not in self._groups:
            self._groups[kind] = kind._make(self.arrays[name] for name in kind._fields)
        return self._groups[kind]

    def _is_fit(self, name: str, buffer: Tensor) -> bool:
        built_as = self._dtypes[name]
        # A queue of float32 widens when it is given float64.
        is_widened = built_as == torch.float32 and buffer.dtype == torch.float64
        has_its_type = buffer.dtype == built_as or is_widened
        return has_its_type and buffer.shape == self._shapes[name] and is_readable(buffer)


class WatchedBuffers(Delayed):
    """A module that tells its workspace which buffers have been seen.

    Torch reaches a buffer in three ways: as an attribute, through `_buffers`, and by pickling.
    """

    _derived = (*Delayed._derived, "_workspace")

    def __init__(self, num_candidates: int, num_streams: int, delay: Delay) -> None:
        self._workspace = Workspace()  # The base class may already read a buffer.
        super().__init__(num_candidates, num_streams, delay)

    def __getattr__(self, name: str) -> Any:
        if "_workspace" in self.__dict__:  # It is missing while a pickle is opened.
            self._workspace.unseen.pop(name, None)
        return super().__getattr__(name)

    def __getstate__(self) -> dict[str, Any]:
        self._workspace.unseen.clear()
        return super().__getstate__()

    def _hand_out_buffers(self) -> Buffers:
        self._workspace.unseen.clear()
        return super()._hand_out_buffers()
