"""Eight-wide vector types for Numba, and the compiler set-up that the kernels share."""
