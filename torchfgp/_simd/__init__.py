"""Building blocks of the CPU fast path: an 8-wide vector type for numba, and linear algebra with a problem per lane."""
