"""Keep a module's state whole when a tool writes into its buffers.

`DistributedDataParallel`, `AveragedModel` and loops that keep a moving average all write into the
tensors of `buffers()` or `state_dict()`. The result may be another rank's state, an average of two,
or thresholds without the rule that they are for. A `Seal` keeps copies, notices the write, and puts
the copies in the buffers' place. None of that waits for a device.
"""

import json
import zlib
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from torchstable._core.devices import moved_to, widest_float
from torchstable._core.modes import is_readable, version_of

Buffers = dict[str, Any]

_DIGITS = 3  # A stamp begins with so many bytes of a digest, which every float type holds exactly.
_ROUNDING = 1e-5  # An average of equal values may differ from them by this share.


class Seal:
    """Copies of a module's buffers, as they were before any tool had them."""

    def __init__(self, buffers: Buffers) -> None:
        self._buffers = buffers
        self.arm()

    def arm(self) -> None:
        """Take the buffers, as they are now, for the module's own."""
        present = {name: each for name, each in self._buffers.items() if each is not None}
        with torch.inference_mode(False):  # The copies must outlive that mode.
            for name, buffer in present.items():
                if buffer.is_inference():  # Such a tensor does not count the writes into it.
                    present[name] = self._buffers[name] = buffer.clone()
            self._copies = {name: buffer.detach().clone() for name, buffer in present.items()}
        self._sealed = present
        self._versions = {name: version_of(buffer) for name, buffer in present.items()}

    def is_broken(self) -> bool:
        """Whether a tool has written. Only the CPU shows a write that went by `.data`.

        A tool writes into all the floats, so a change to one of several is a user's own edit.
        """
        floats = sum(buffer.is_floating_point() for buffer in self._sealed.values())
        written = sum(
            version_of(buffer) != self._versions[name]
            or (is_readable(buffer) and _differ(buffer, self._copies[name]))
            for name, buffer in self._sealed.items()
        )
        return written > 1 or written == floats == 1

    def is_worth_a_warning(self) -> bool:
        """Whether the buffers of a broken seal hold other values than the copies do.

        Where that cannot be read, it is taken to be so, unless there are several ranks. Those
        exchange their buffers at every step, and the values are usually the same.
        """
        if not all(map(is_readable, self._sealed.values())):
            return not has_other_ranks()
        return any(
            buffer.is_floating_point() and _differ(buffer, self._copies[name])
            for name, buffer in self._sealed.items()
        )

    def restore(self) -> None:
        """Put the copies in place. The old tensors stay as they are, since a tool may hold them."""
        for name, copy in self._copies.items():
            if self._buffers[name] is self._sealed[name]:
                self._buffers[name] = copy


class StampedSeal(Seal):
    """A lasting seal on buffers that never change, which is cheap enough to check on every call.

    It watches only the buffer "stamp". A tool writes into that with all the others, but a user who
    edits a threshold on purpose does not.
    """

    def __init__(self, buffers: Buffers, digits: list[int]) -> None:
        self._digits = digits
        super().__init__(buffers)

    def arm(self) -> None:
        stamp = self._buffers["stamp"]
        self._bytes = self._expected_bytes = memoryview(b"")
        if is_readable(stamp):  # Reading through NumPy is much faster than through torch.
            # The view would dangle if the values moved, as they do on their way to shared memory.
            array = stamp.numpy() if stamp.is_shared() else stamp.numpy().copy()
            self._bytes, self._expected_bytes = array.data.cast("B"), memoryview(array.tobytes())
            if not stamp.is_shared():
                with torch.inference_mode(False):
                    self._buffers["stamp"] = torch.from_numpy(array)
        super().arm()
        stamp = self._sealed["stamp"]
        self._watched = stamp, version_of(stamp), stamp.data_ptr()

    def is_untouched(self) -> bool:
        """Whether the stamp has been neither written into nor replaced."""
        stamp, version, address = self._watched  # Every call asks, so this calls no helper.
        return (
            self._buffers["stamp"] is stamp
            and self._bytes == self._expected_bytes
            and getattr(stamp, "_version", None) == version
            and stamp.data_ptr() == address
        )

    def fits_its_facts(self) -> bool:
        """Whether the present stamp has the right digits, as far as the host can see."""
        stamp = self._buffers["stamp"]
        return not is_readable(stamp) or has_digits(stamp, self._digits)

    def is_broken(self) -> bool:
        stamp, version, address = self._watched
        return (
            self._bytes != self._expected_bytes
            or version_of(stamp) != version
            or stamp.data_ptr() != address
        )

    def restore(self) -> None:
        super().restore()
        if self._buffers["stamp"] is self._copies["stamp"]:
            self.arm()


def digits_of(facts: Any) -> list[int]:
    """Return the digits by which a stamp names the facts that its tensors belong to."""
    return list(zlib.crc32(json.dumps(facts).encode()).to_bytes(4, "little")[:_DIGITS])


def new_stamp(digits: list[int], thresholds: Tensor) -> Tensor:
    """Return the digits, and a number that tells two calibrations with those digits apart."""
    with torch.inference_mode(False):
        known = torch.tensor(digits, dtype=widest_float(thresholds.device), device="cpu")
        total = thresholds.detach().nan_to_num(0, 0, 0).sum(dtype=known.dtype)
        return torch.cat([moved_to(known, thresholds.device), total[None]])


def has_digits(stamp: Tensor, digits: list[int]) -> bool:
    """Whether a stamp begins with these digits. This waits for its device."""
    found = stamp.detach().flatten()[:_DIGITS].cpu().double()
    return not _differ(found, found.new_tensor(digits))


def has_other_ranks() -> bool:
    return dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1


def _differ(values: Tensor, expected: Tensor) -> bool:
    """Compare up to rounding. A NaN passes, since averaging two infinities can give one."""
    if values.shape != expected.shape or values.dtype != expected.dtype:
        return True
    if torch.equal(values, expected):
        return False
    if not values.is_floating_point():
        return True
    is_close = torch.isclose(values, expected, rtol=_ROUNDING, atol=0)
    return not (is_close | values.isnan()).all()
