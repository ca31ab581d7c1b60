"""What the package does to the process that hosts it."""

import multiprocessing
import os
import re
import subprocess
import sys

import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers.streams import stream
from torchgl import OPADMM

pytestmark = pytest.mark.slow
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
        "s = torchgl._smooth.cpu.step.tuned.dispatcher.stats;"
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


def test_compiling_is_announced_once(tmp_path):
    code = (
        "from torchgl._smooth.cpu import candidate_distances as n; import numpy as np; "
        + "; ".join(
            f"n.distances(np.ones((2, 2), '{kind}'), np.zeros((2, 1), int))" for kind in "fd"
        )
    )
    command, env = [sys.executable, "-c", code], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    cold, warm = (subprocess.run(command, env=env, capture_output=True, text=True) for _ in "ab")
    assert re.fullmatch("torchgl: compiling CPU kernels.*NUMBA_CACHE_DIR.*\n", cold.stderr)
    assert (cold.stdout, warm.stderr, warm.returncode) == ("", "", 0)


def test_an_old_torch_is_told_that_it_cannot_compile(monkeypatch):
    monkeypatch.setattr(torch, "__version__", type(torch.__version__)("2.6.0"))
    with pytest.raises(RuntimeError, match=r"expected torch 2\.13 or later"):
        torch.export.export(OPADMM(5), (torch.ones(5),), strict=False)
