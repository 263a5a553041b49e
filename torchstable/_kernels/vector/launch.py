"""Run a vector kernel on tensors.

A plan does its work in three stages, each more often than the last. It compiles the kernel once for
each layout of the points. It fills in the sizes and strides once for each shape of them. That
leaves a call only the addresses to read and the results to allocate.
"""

import array
import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchstable._kernels.dispatch.plans import Plan, Planner, Plans, split_arguments
from torchstable._kernels.vector import threads
from torchstable._kernels.vector.arrays import allocator
from torchstable._kernels.vector.layouts import WIDEST_TILE, Slot
from torchstable._kernels.vector.memory import STORAGE
from torchstable._kernels.vector.staging import ELEMENT, EXAMPLE, POSITION, compiled, encode

# Threads take work in chunks. Long ones keep them off each other's pages.
_LEAST_CHUNK, _MOST_CHUNK, _CHUNKS_PER_THREAD = 2**13, 2**21, 8
_address_of = Tensor.data_ptr


class Job(NamedTuple):
    """A kernel and what to give it.

    Attributes:
        kernel: Takes a `Grid`, the arguments and then the results.
        arguments: Slots, floats and `RuntimeInt`s among them reach the kernel at run time. All else
            selects a variant of its code, and so must not depend on the number of points.
        results: The slots, made by `result_slot`, of the tensors that each call returns.
        lanes: How many points the kernel takes at a time.
        cost: About how many elements' worth of work a point is.
    """

    kernel: Callable[..., None]
    arguments: tuple[Any, ...]
    results: tuple[Slot, ...]
    lanes: int
    cost: int


def vector_planner(job_of: Callable[..., Job | None]) -> Planner:
    """Make an operator's implementation from a function that describes its job.

    That function takes the operator's arguments, with a `Slot` for each tensor. It must check their
    shapes, since kernels check no bounds. It returns None if they are beyond the kernel's limits.
    """

    def plan(*arguments: Any) -> Plan | None:
        tensors, settings = split_arguments(arguments)
        job = job_of(*_slots_of(tensors), *settings)
        if job is None:
            return None
        return _VectorPlan(job, tensors, lambda later: job_of(*_slots_of(later), *settings)).run

    return Planner(plan)


def _flattened(tensors: Sequence[Any]) -> list[Tensor]:
    """Return the tensors that are present, in the order of their slots' numbers."""
    first, *others = tensors
    outputs = first if isinstance(first, list) else [first]
    return [each for each in (*outputs, *others) if each is not None]


def _slots_of(tensors: Sequence[Any]) -> list[Any]:
    numbers = iter(range(len(_flattened(tensors))))

    def slot_of(value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, list):
            return list(map(slot_of, value))
        if not value.is_cpu:
            raise ValueError(f"all tensors must be on one device, got cpu and {value.device}")
        if value.dtype not in STORAGE:
            raise TypeError(f"the CPU kernels cannot read {value.dtype}: convert it with .float()")
        return Slot(next(numbers), value.dtype, tuple(value.shape), value.stride())

    return list(map(slot_of, tensors))


# A kernel that is ready for points of one shape, and lacks only the addresses: its function, an
# allocator for each result, its words and its number of blocks. A named tuple would be slower.
_Sized = tuple[Callable[[int], None], list[Callable[[], Tensor]], "array.array[int]", int]


class _Encoded:
    """A job as words of memory, in which the sizes and strides of the points are yet to be set."""

    def __init__(self, job: Job, inputs: int) -> None:
        self._job = job
        self._functions: dict[bool, Any] = {}
        self.point_axes = job.results[0].point_axes
        self._variant, self._words, places = encode(job.arguments, job.results, inputs, job.lanes)
        per_point = [
            (slot.number, place)
            for slot, place in places
            if slot.point_axes and not (slot.is_result or slot.is_table)
        ]
        self.numbers_per_point = [number for number, _ in per_point]
        self._input_places = [place for _, place in per_point]
        self._results = [
            (place, slot.dtype, slot.shape[self.point_axes :], slot.is_planar)
            for slot, place in places
            if slot.is_result
        ]

    def sized(self, points: tuple[int, ...], strides: Sequence[tuple[int, ...]]) -> _Sized:
        """Take the strides of each input that has a value for every point."""
        words = self._words[:]
        has_examples = self.point_axes == 2
        examples, positions = points if has_examples else (1, points[0])
        is_flat = True  # Whether one stride leads through all the points of every tensor.
        for index, place in enumerate(self._input_places):
            own = strides[index]
            words[place + POSITION] = own[self.point_axes - 1]
            if has_examples:
                words[place + EXAMPLE] = own[0]
                is_flat = is_flat and own[0] == positions * own[1]
        allocators = []
        for place, dtype, inner, is_planar in self._results:
            shape = points + inner
            if is_planar:
                shape = (*points[:-1], *inner, positions)
                words[place + ELEMENT] = positions
                is_flat = is_flat and not has_examples
            if has_examples:
                words[place + EXAMPLE] = positions * math.prod(inner)
            allocators.append(allocator(shape, dtype))

        if is_flat:
            examples, positions = 1, examples * positions
        function = self._functions.get(is_flat) or self._compile(is_flat)
        lanes, cost = self._job.lanes, self._job.cost
        blocks = examples * -(-positions // lanes)
        work = examples * positions * cost
        chunk = _LEAST_CHUNK
        if work >= threads.LEAST_SHARED:
            function = functools.partial(threads.on_all_threads, function, work)
            share = work // (_CHUNKS_PER_THREAD * torch.get_num_threads())
            chunk = max(_LEAST_CHUNK, min(_MOST_CHUNK, share))
        words.fromlist([blocks, chunk // (lanes * cost) or 1, positions])
        return function, allocators, words, blocks

    def _compile(self, is_flat: bool) -> Any:
        function = compiled(self._job.kernel, self._variant._replace(is_flat=is_flat))
        self._functions[is_flat] = function
        return function


class _VectorPlan:
    """The plan of a job. `job_for` describes the job again, for tensors with another layout."""

    def __init__(
        self, job: Job, tensors: Sequence[Any], job_for: Callable[[Sequence[Any]], Any]
    ) -> None:
        present = _flattened(tensors)
        encoded = _Encoded(job, len(present))
        self._job_for = job_for
        self._point_axes = encoded.point_axes
        self._numbers_per_point = encoded.numbers_per_point
        self._takes_list = isinstance(tensors[0], list)
        strides = [present[number].stride() for number in self._numbers_per_point]
        self._by_layout = {self._layout(strides): encoded}
        self._by_shape = Plans()

    def run(self, first: Any, *others: Tensor | None) -> Any:
        # Every step here shows in the time of a small call, so none is a function of its own.
        tensors = [*first] if self._takes_list else [first]
        for tensor in others:
            if tensor is not None:
                tensors.append(tensor)
        strides: tuple[tuple[int, ...], ...] = ()
        for number in self._numbers_per_point:
            strides += (tensors[number].stride(),)
        shape = tensors[0].shape
        sized = self._by_shape.get((shape, strides))
        function, allocators, words, blocks = sized or self._add(shape, strides, (first, *others))

        results = (*map(operator.call, allocators),)
        tensors += results
        memory = words[:]
        memory.fromlist([*map(_address_of, tensors)])
        function(memory.buffer_info()[0])
        if memory[0] < blocks:
            raise MemoryError("there is no room for a kernel's working memory")
        return results if len(results) > 1 else results[0]

    def _add(
        self, shape: torch.Size, strides: tuple[tuple[int, ...], ...], tensors: Sequence[Any]
    ) -> _Sized:
        """Prepare for points of a shape that is new."""
        layout = self._layout(strides)
        encoded = self._by_layout.get(layout)
        if encoded is None:
            encoded = _Encoded(self._job_for(tensors), len(_flattened(tensors)))
            self._by_layout[layout] = encoded
        points = (shape[0],) if self._point_axes == 1 else (shape[0], shape[1])
        return self._by_shape.add((shape, strides), encoded.sized(points, strides))

    def _layout(self, strides: Sequence[tuple[int, ...]]) -> tuple[int | None, ...]:
        """A `Form` depends on the stride between points only where that could equal a tile."""
        axis = self._point_axes - 1
        return tuple([own[axis] if own[axis] <= WIDEST_TILE else None for own in strides])
