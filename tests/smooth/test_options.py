"""Bad options are named."""

import re

import pytest
import torch

from torchgl import OPADMM, baselines, learn_graph


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"num_nodes": 1}, ValueError, "at least 2, got 1"),
        ({"num_nodes": 4.0}, TypeError, "num_nodes to be an integer, got 4.0"),
        ({"avg_degree": 11}, ValueError, "between 1 and num_nodes - 1 = 10, got 11"),
        ({"avg_degree": 0}, ValueError, "got 0"),
        ({"avg_degree": "8"}, TypeError, "avg_degree to be a number, got '8'"),
        ({"avg_degree": 3, "alpha": 1, "beta": 1}, ValueError, "either avg_degree or alpha"),
        ({"alpha": 1}, ValueError, "both alpha and beta or neither, got alpha=1 and beta=None"),
        ({"alpha": 1, "beta": 0}, ValueError, "beta to be positive and finite, got 0"),
        ({"alpha": float("nan"), "beta": 1}, ValueError, "got nan"),
        ({"forgetting": 1.5}, ValueError, "between 0 and 1, got 1.5"),
        ({"forgetting": 0, "debias": False}, ValueError, "no sample would have any weight"),
        ({"forgetting": 1, "standardize": True}, ValueError, "one sample has no spread"),
        ({"tau1": 0.1}, ValueError, "expected rho with tau1 or tau2"),
        ({"rho": -1}, ValueError, "rho to be positive"),
        ({"rho": 2, "tau1": 0.025}, ValueError, "(2 rho (num_nodes - 1)) = 0.025 to converge"),
        ({"rho": 2, "tau2": 0.6}, ValueError, "1 / rho = 0.5 to converge, got 0.6"),
        ({"iterations": 0}, ValueError, "iterations to be at least 1, got 0"),
        ({"num_streams": 0}, ValueError, "num_streams to be at least 1, got 0"),
        ({"dtype": torch.int32}, TypeError, "a floating dtype, got torch.int32"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=re.escape(message)):
        OPADMM(**{"num_nodes": 11, **options})


@pytest.mark.parametrize(
    "build",
    [
        lambda n, **limit: OPADMM(n, **limit),
        lambda n, **limit: baselines.OnlineDPG(n, alpha=1, beta=1, **limit),
        lambda n, **limit: learn_graph(torch.arange(n)[:, None].expand(n, 16), **limit),
    ],
)
def test_too_many_pairs_are_refused_before_allocating(build):
    with pytest.raises(ValueError, match=r"499,999,500,000 from 1,000,000 nodes.*candidates="):
        build(10**6)
    with pytest.raises(ValueError, match="max_pairs=44 pairs, got 45"):
        build(10, max_pairs=44)
    assert build(10, max_pairs=45) is not None


def test_the_limit_counts_streams_and_states_the_memory():
    with pytest.raises(ValueError, match="would need 18 GB"):
        OPADMM(30_000, num_streams=4)
    assert len(OPADMM(10**5, max_pairs=float("inf"), device="meta").w) == 4_999_950_000
