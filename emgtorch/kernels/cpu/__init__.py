"""numba kernels. A block holds 8 or 16 series side by side, time-major, one in each lane."""
