"""The toolkit in which the CPU kernels are written.

A *vector kernel* is a Python function that writes machine code. It runs once for each variant, on
symbolic `Value`s, and each operation on them adds an instruction. So Python's own `if` and `for`
choose and repeat code at no cost, while `when` and `loop` remain at run time. Numba compiles the
result, and LLVM maps its vectors onto the processor's registers.

This kernel scales the sum of each row of a tensor [N, K]:

    def scaled_sum(grid, rows, factor, result):
        columns = scratch(F32, rows.size, grid.lanes)
        for points in grid:
            rows.read(points, columns)  # Now columns[k] holds entry k of each of these points.
            total = Variable(full(0, F32, grid.lanes))
            for k in loop(rows.size):
                total += columns[k]
            result.put(points, total * factor)

    @vector_planner
    def row_sums(rows, factor):
        result = result_slot(torch.float32, rows.shape[:1])
        return Job(scaled_sum, (rows.per_point(), factor), (result,), LANES, cost=rows.shape[1])

    row_sums(torch.ones(100, 3), 0.5)  # 1.5 for each row.

Kernels check no bounds, so a real planner must check every shape first.

The words:
    lane: One place in a vector. Usually each lane serves one point.
    block: The points that a kernel takes at a time, one for each lane.
    chunk: The blocks that a thread takes at a time.
    element: One of the numbers that a tensor holds for a point.
    tile: Up to four adjacent elements of a point, which are loaded or stored together.
    slot: A tensor as the planner sees it. Inside the kernel it is a `View`.

The modules, from the bottom up:
    symbolic: Numbers, loops and branches.
    maths: Powers and logarithms.
    memory: Pointers and scratch memory.
    layouts, tiles: How a tensor lies in memory, and how a block of its points is read and written.
    sweeps: Sums, maxima and searches along a row, whether it is short or long.
    staging: Turns a kernel and its arguments into a compiled function.
    launch: Runs that function on tensors.

A *scalar kernel* is ordinary Numba code on arrays, for work that branches too much for vectors. It
needs only `jit` and `arrays`. Both kinds use `threads`, and `cache` keeps their code on disk.
"""
