"""Threads for kernels, which release the GIL. numba's own pools would disturb torch's."""

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache


def pool() -> ThreadPoolExecutor:
    """This process's pool. A fork inherits no threads, and so gets its own."""
    return _pool_of(os.getpid())


@cache
def _pool_of(process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="torchgl")
