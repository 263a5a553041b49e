"""What the steps compute.

In the sum of `sum_and_range`, a NaN counts as the mean of its row's numbers. The range is NaN if
any value is.

`tally` ranks S statistics of n examples.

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

# One int64 holds a round's count for every bin, in BITS bits each. An example adds 1 to the count
# of its own bin and of each lower one, so a single running sum gives all the counts within a round.
BITS = 6
MASK = 2**BITS - 1
ONES = sum(1 << BITS * each for each in range(BINS))
