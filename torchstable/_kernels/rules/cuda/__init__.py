"""What the Triton kernels of both heads share. `variants` and `probe` do not import Triton."""

OLDEST_TRITON = (3, 4)  # Their arguments are nested named tuples.
