"""numba kernels. A block holds sixteen series side by side, time-major, one in each lane."""
