"""What `tally` computes, for S statistics of n examples.

    values   [S, n], in the order in which the examples came. Only whole rounds count
    edges    [S, BINS - 1], ascending. A value's bin is the number that it exceeds, so NaN's is 0
    counts   int64 [S, BINS + 1], how many earlier examples are in each bin or a later one
    first    An int64 scalar. Example i's noise is number `first + i` of `counted_uniforms`

An example's p-value is (greater + noise * equal) / all, by the bins of the examples so far and its
own. The *hits* [S, CELLS, rounds] count each round's p-values in equal cells of [0, 1], in float32.
"""

BINS = 10
CELLS = 16
ROUND = 32  # The examples that share a bet.
