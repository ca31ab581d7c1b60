"""Bad input is named, and changes nothing."""

import re

import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers.streams import assert_state, snapshot, stream

XS = stream(20, 11, dtype=torch.float32)


def spoiled(value):
    xs = XS.clone()
    xs[7, 3] = value
    return xs


@pytest.mark.parametrize(
    ("method", "x", "error", "message"),
    [
        ("forward", XS[0, :10], ValueError, "shape [11] or [11, F] with F >= 1, got [10]"),
        ("forward", XS, ValueError, "got [20, 11]; update() takes several steps"),
        ("forward", XS[0, 0], ValueError, "got []"),
        ("forward", torch.ones(11, 0), ValueError, "got [11, 0]"),
        ("forward", torch.ones(11, 2), ValueError, "expected F = 1 features a node"),
        ("forward", XS[0].to("meta"), ValueError, "device, cpu, got meta"),
        ("forward", XS[0].tolist(), TypeError, "a tensor or a NumPy array, got list"),
        ("forward", XS[0] * 1j, TypeError, "real numbers, got torch.complex64"),
        ("forward", spoiled(-torch.inf)[7], ValueError, "got -inf at node 3"),
        ("update", XS[0], ValueError, "shape [T, 11] or [T, 11, F] with F >= 1, got [11]"),
        ("update", XS.T, ValueError, "got [11, 20]"),
        ("update", spoiled(1e30), ValueError, "node 3 in step 7 of this call (step 27 of the"),
    ],
)
def test_bad_input_changes_nothing(any_kind, method, x, error, message):
    layer = any_kind(11, standardize=True)
    layer.update(XS)
    before = snapshot(layer)
    with pytest.raises(error, match=re.escape(message)):
        getattr(layer, method)(x)
    assert_state(layer, before)


def test_a_buffer_replaced_by_a_shorter_one_is_refused(any_kind):
    layer = any_kind(11)
    layer(XS[0])
    layer.w = torch.ones(5)
    with pytest.raises(ValueError, match=r"w to be .* shape \[(55|11, 8)\], got .* shape \[5\]"):
        layer(XS[0])


def test_eval_mode_checks_the_shape_too(any_kind):
    with pytest.raises(ValueError, match=re.escape("got [10]")):
        any_kind(11).eval()(XS[0, :10])


def test_an_unchecked_infinity_is_a_missing_reading(any_kind):
    unchecked, missing = (any_kind(11, check_input=False) for _ in range(2))
    unchecked.update(spoiled(torch.inf))
    missing.update(spoiled(torch.nan))
    assert_state(unchecked, snapshot(missing))


def test_an_empty_block_is_no_step(any_kind):
    layer = any_kind(11)
    layer.update(XS[:0])
    assert_state(layer, snapshot(any_kind(11)))


@pytest.mark.parametrize("dtype", ["float32", ">f8", "int16"])
def test_masked_means_missing(any_kind, dtype):
    gaps = stream(20, 11, missing=0.2).isnan().numpy()
    values = (10 * XS).round().numpy()
    masked = np.ma.masked_equal(np.where(gaps, -9999, values).astype(dtype), -9999)
    layer, plain = any_kind(11), any_kind(11)
    layer.update(masked[:-1])
    layer(masked[-1])
    plain.update(np.where(gaps, np.nan, values)[:-1])
    plain(np.where(gaps, np.nan, values)[-1])
    assert_state(layer, snapshot(plain))


@pytest.mark.parametrize("dtype", ["float64", "Float32", {0: "Float64", 1: "float32"}], ids=str)
def test_pandas_tables_and_rows(any_kind, dtype):
    xs = stream(20, 11, missing=0.2, dtype=torch.float32)
    table, layer, plain = pd.DataFrame(xs.numpy()).astype(dtype), any_kind(11), any_kind(11)
    layer.update(table[:-1])
    plain.update(xs[:-1])
    torch.testing.assert_close(layer(table.iloc[-1]), plain(xs[-1]), check_dtype=False)
    with pytest.raises(TypeError, match=r"columns of numbers, got 'day' \(datetime"):
        layer.update(table.assign(day=pd.Timestamp("2024")))
