"""`python -m benchmarks` measures the speed of selection."""

from benchmarks.selection import main

main()
