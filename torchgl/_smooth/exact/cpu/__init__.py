"""The Newton iteration of `exact.newton`, in numba kernels."""
