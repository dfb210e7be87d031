"""What kernels need and Numba lacks: SIMD vectors, atomics, threads, a worker pool and aligned arrays."""
