"""The package works, or says why not, whatever state numba is in; and it leaves signals alone."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers.streams import stream
from torchgl import learn_graph

pytestmark = pytest.mark.slow
PACKAGE = Path(__file__).parents[2] / "torchgl"
EVERYTHING = """
import json, sys, warnings, torch, torchgl
xs = torch.randn(40, 220)
with warnings.catch_warnings(record=True, action="always") as notes:
    layers = [torchgl.OPADMM(220, candidates="auto"), torchgl.PredictiveGraph(220)]
    graphs = [layer.update(xs) or layer(xs[0]) for layer in layers]
    graphs.append(torchgl.learn_graph(xs[:, :9].T.requires_grad_()))
    graphs[-1][1].square().sum().backward()
assert all(len(weight) for _, weight in graphs)
print(json.dumps([[str(note.message) for note in notes], sys.modules.get("numba") is not None]))
"""
ONE_KERNEL = (
    "import numpy as np; from torchgl._smooth import candidate_distances as n;"
    "print(n.distances(np.eye(2), np.array([[0], [1]])), n.__file__)"
)


def child(code, cwd=None, **env):
    command = [sys.executable, "-c", code]
    result = subprocess.run(command, cwd=cwd, env=os.environ | env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-3000:]
    return result


@pytest.mark.parametrize(
    ("damage", "env", "cause"),
    [
        ("import sys; sys.modules['numba'] = None", {}, "ModuleNotFoundError"),
        ("import numba.core.event; del numba.core.event.Listener", {}, "Listener"),
        ("", {"NUMBA_DISABLE_JIT": "1"}, "NUMBA_DISABLE_JIT"),
    ],
)
def test_without_a_working_numba_the_tensor_back_end_takes_over_with_one_warning(
    damage, env, cause
):
    (note,), _ = json.loads(child(damage + EVERYTHING, **env).stdout)
    assert cause in note
    assert "TORCHGL_BACKEND=tensor" in note


def test_the_tensor_back_end_does_not_import_numba():
    assert json.loads(child(EVERYTHING, TORCHGL_BACKEND="tensor").stdout) == [[], False]


def test_the_search_for_candidates_is_the_same_without_kernels(monkeypatch):
    x = stream(8, 250).T
    expected = learn_graph(x, candidates="auto")
    monkeypatch.setenv("TORCHGL_BACKEND", "tensor")
    torch.testing.assert_close(learn_graph(x, candidates="auto"), expected)


def test_kernels_run_from_a_zip_file(tmp_path):
    shutil.copytree(
        PACKAGE, tmp_path / "tree/torchgl", ignore=shutil.ignore_patterns("__pycache__")
    )
    archive = shutil.make_archive(tmp_path / "package", "zip", tmp_path / "tree")
    result = child(ONE_KERNEL, tmp_path, PYTHONPATH=archive, XDG_CACHE_HOME=str(tmp_path))
    assert result.stdout.startswith(f"[2.] {archive}")
    assert "numba cannot" not in result.stderr


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
def test_an_emptied_cache_file_is_compiled_again(tmp_path, ending):
    child(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    for path in (files := list(tmp_path.rglob(f"*.{ending}"))):
        path.write_bytes(b"")
    result = child(ONE_KERNEL, NUMBA_CACHE_DIR=str(tmp_path))
    assert result.stdout.startswith("[2.]")
    assert "numba cannot" not in result.stderr
    assert files
    assert all(path.stat().st_size for path in files)


@pytest.mark.skipif(not hasattr(signal, "SIGALRM"), reason="needs POSIX signals")
def test_a_handler_that_was_set_from_c_outlives_a_step():
    code = """if True:
        import faulthandler, signal, sys, torch, torchgl
        signal.signal(signal.SIGINT, signal.default_int_handler)
        faulthandler.register(signal.SIGINT, sys.stdout)
        torchgl.PredictiveGraph(9).update(torch.randn(20, 9))
        signal.raise_signal(signal.SIGINT)"""
    assert "most recent call first" in child(code).stdout


def test_the_import_brings_the_operators_and_leaves_no_hook():
    code = """if True:
        import sys, torchgl, torch
        print(torch.ops.torchgl.advance, torch.ops.torchgl.update, torch.ops.torchgl.fill)
        assert not [f for f in sys.meta_path if "torchgl" in type(f).__module__.split(".")]"""
    assert child(code).stdout == "torchgl.advance torchgl.update torchgl.fill\n"


@pytest.mark.parametrize("damage", ["del c.JITCodeLibrary", "c.JITCodeLibrary = c.CodeLibrary"])
def test_plain_compiling_takes_over_if_numbas_internals_have_changed(tmp_path, damage):
    code = f"import numba.core.codegen as c; {damage}; {ONE_KERNEL}"
    code += "; from torchgl._kernels import jit; print(jit._INNER['pipeline_class'].__module__)"
    result = child(code, NUMBA_CACHE_DIR=str(tmp_path))
    assert result.stdout.startswith("[2.]")
    assert result.stdout.endswith("numba.core.compiler\n")
    assert "numba cannot" not in result.stderr


def test_a_terminal_is_shown_for_how_long_it_has_been_compiling(tmp_path):
    code = "import sys; sys.stderr.isatty = lambda: True; from torchgl._kernels import notice;"
    errors = child(f"{code} notice.TICK = 0.01; {ONE_KERNEL}", NUMBA_CACHE_DIR=str(tmp_path)).stderr
    assert errors.count("torchgl: compiling for ") > 2
    assert errors.splitlines()[-1].isspace()


def test_after_torchgl_compile_the_usual_calls_compile_nothing():
    child("from torchgl._cli import main; main(['compile'])")
    code = """if True:
        import torch, torchgl as gl
        xs = torch.randn(40, 30, 2)
        for layer in (gl.OPADMM(30, standardize=True), gl.PredictiveGraph(30)):
            layer.update(xs)
            layer(xs[0], torch.ones(30, 30, requires_grad=True))[1].sum().backward()
        gl.weighted_knn_graph(xs[0].requires_grad_(), 3)[1].square().sum().backward()"""
    assert "compiling" not in child(code).stderr
