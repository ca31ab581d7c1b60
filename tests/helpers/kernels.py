"""Fill the kernels' cache, a precision to a process. Each test worker would compile both."""

import multiprocessing

import torch

from torchgl._cli.compile import compile_for

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(compile_for, [(torch.float32, True), (torch.float64, True)], 1)
