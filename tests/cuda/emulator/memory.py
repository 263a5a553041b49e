"""The spaces that a kernel reads and writes, with a check on every access.

An access gives each of some threads `count` consecutive values at its own address.
"""

import collections
import ctypes

import numpy as np

from tests.cuda.emulator.ptx import Fault

JUNK = 0xA5  # What memory and registers hold before they are written.


class GlobalMemory:
    """Some CPU tensors, each from its first entry to its last.

    `loads` counts the threads' loads by the address of the tensor and by their bytes.
    """

    def __init__(self, tensors):
        self.loads = collections.Counter()
        self._spans = sorted({(tensor.data_ptr(), _extent(tensor)) for tensor in tensors})

    def bytes_read(self, tensor):
        start = tensor.data_ptr()
        return sum(size * count for (at, size), count in self.loads.items() if at == start)

    def load(self, _threads, addresses, dtype, count):
        values = np.empty((count, len(addresses)), dtype)
        for start, entries, is_inside, index in self._find(addresses, dtype, count):
            values[:, is_inside] = entries[index]
            self.loads[start, count * dtype.itemsize] += index.shape[1]
        return values

    def store(self, _threads, addresses, values):
        for _, entries, is_inside, index in self._find(addresses, values.dtype, len(values)):
            entries[index] = values[:, is_inside]

    def _find(self, addresses, dtype, count):
        size, found = dtype.itemsize, []
        _check_alignment(addresses, count * size)
        is_left = np.ones(len(addresses), bool)
        for start, length in self._spans:
            is_inside = (
                is_left & (addresses >= start) & (addresses <= start + length - count * size)
            )
            if is_inside.any():
                is_left &= ~is_inside
                memory = (ctypes.c_char * length).from_address(start)
                index = (addresses[is_inside] - start) // size + np.arange(count)[:, None]
                found.append(
                    (start, np.frombuffer(memory, dtype, length // size), is_inside, index)
                )
        if is_left.any():
            raise Fault("out of bounds")
        return found


class OwnedMemory:
    """`length` bytes from address 0 for each owner, which is a thread, a block or the grid."""

    def __init__(self, owners, length):
        stride = -(-length // 16) * 16
        self._starts, self._length = owners * stride, length
        self.bytes = np.full((owners.max() + 1) * stride, JUNK, np.uint8)

    def load(self, threads, addresses, dtype, count):
        return self.bytes.view(dtype)[self._index(threads, addresses, dtype.itemsize, count)]

    def store(self, threads, addresses, values):
        index = self._index(threads, addresses, values.itemsize, len(values))
        self.bytes.view(values.dtype)[index] = values

    def _index(self, threads, addresses, size, count):
        addresses = addresses & 0xFFFFFFFF  # These spaces have addresses of 32 bits.
        _check_alignment(addresses, count * size)
        if (addresses > self._length - count * size).any():
            raise Fault("out of bounds")
        return (self._starts[threads] + addresses) // size + np.arange(count)[:, None]


def _extent(tensor):
    last = sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return (last + 1) * tensor.element_size()


def _check_alignment(addresses, size):
    if (addresses & (size - 1)).any():
        raise Fault("misaligned")
