"""The method of `tensor` in numba kernels. A file that has a namesake there does the same job."""
