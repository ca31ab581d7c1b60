"""The recursion of `tensor` in numba kernels, on NumPy views of the buffers.

A file that has a namesake there does the same job. `backend`, `config` and `graph` pass data in
and out. The others make it fast: `screening` iterates on a `working_set` that comes from a
`shortlist`, which `triangle` or `listed` fills, in `threads`.
"""
