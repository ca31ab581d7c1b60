"""The same in numba kernels. A file that has a namesake in `tensor` does the same job."""
