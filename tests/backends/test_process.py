"""What the package does to the process that hosts it."""

import multiprocessing
import subprocess
import sys

import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers.streams import stream
from torchgl import OPADMM

STEP = "import torch, torchgl; torchgl.OPADMM(300)(torch.randn(300))"


def output(code):
    return subprocess.check_output([sys.executable, "-c", code], text=True).split()


def test_the_import_brings_no_framework():
    modules = output(f"{STEP}; import sys; print(*sys.modules)")
    assert "torchgl" in modules
    assert not {"lightning", "pytorch_lightning", "torch_geometric", "pandas"} & set(modules)


def test_a_second_process_compiles_nothing():
    OPADMM(3)(torch.ones(3))
    stats = (
        "s = torchgl._backends.cpu.step.tuned.dispatcher.stats;"
        "print(len(s.cache_hits), len(s.cache_misses))"
    )
    assert output(f"{STEP}; {stats}") == ["1", "0"]


@pytest.mark.parametrize("threads", [1, 3])
def test_torchs_thread_count_is_left_alone_and_no_pool_starts(threads):
    before = f"import torch; torch.set_num_threads({threads})"
    after = "import numba; print(torch.get_num_threads(), numba.np.ufunc.parallel._is_initialized)"
    assert output(f"{before}; {STEP}; {after}") == [str(threads), "False"]


def weights(seeds):
    layer = OPADMM(40)
    layer.update(stream(30, 40, seed=seeds[0], dtype=torch.float32))
    return layer.w


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_forked_workers_run_kernels_that_the_parent_has_used():
    expected = [weights([seed]) for seed in range(4)]
    loader = DataLoader(
        range(4), collate_fn=weights, num_workers=2, multiprocessing_context="fork", timeout=120
    )
    torch.testing.assert_close(list(loader), expected, rtol=0, atol=0)
