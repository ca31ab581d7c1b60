"""The path of a large triangle: threads, and blocks in which the solver skips samples."""

import multiprocessing

import pytest
import torch
from torch.utils.data import DataLoader

from tests.helpers.streams import assert_state, relative, snapshot, stream
from torchgl import OPADMM
from torchgl._smooth.cpu import threads as threaded

XS = stream(150, 200, missing=0.02, dtype=torch.float32)


def run(threads, xs=XS, block=1):
    with pytest.MonkeyPatch.context() as patch:
        if threads:
            patch.setattr(threaded, "LARGE", 0)
            patch.setattr(threaded, "PAIRS_A_THREAD", 1)
            patch.setattr(torch, "get_num_threads", lambda: threads)
        layer = OPADMM(xs.shape[1], standardize=True, dtype=xs.dtype)
        for part in xs.split(block):
            layer.update(part)
        return layer


@pytest.mark.parametrize("n", [3, 200])
def test_the_number_of_threads_changes_no_bit(n):
    alone = snapshot(run(1, XS[:, :n]))
    assert_state(run(2, XS[:, :n]), alone)
    assert_state(run(7, XS[:, :n]), alone)


@pytest.mark.parametrize("noise", [0, 10])
def test_foreseen_limits_change_no_result(noise):
    xs = XS.double() + noise * torch.randn(XS.shape, generator=torch.Generator().manual_seed(0))
    xs[100, 0] *= 30
    assert_state(run(2, xs), snapshot(run(0, xs)), 1e-5)


def test_a_forked_child_gets_threads_of_its_own():
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    expected, options = run(2).w, {"multiprocessing_context": "fork", "timeout": 120}
    loader = DataLoader([2], None, collate_fn=lambda k: run(k).w, num_workers=1, **options)
    assert torch.equal(next(iter(loader)), expected)


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.slow
def test_a_long_block_gives_the_graph_of_its_steps(missing):
    n, generator = 2100, torch.Generator().manual_seed(0)
    phases = torch.rand(n, 2, generator=generator) @ (6 * torch.randn(2, 64, generator=generator))
    xs = torch.randn(200, 128, generator=generator) @ torch.cat([phases.sin(), phases.cos()], 1).T
    xs[torch.rand(xs.shape, generator=generator) < missing] = torch.nan
    block, steps = run(0, xs, 200), run(0, xs)
    assert torch.equal(block.z, steps.z)
    assert 0 < relative(block.w, steps.w) < 1e-3
