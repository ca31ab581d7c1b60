"""The rules of the package's layout, which CONTRIBUTING.md gives."""

import ast
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "torchgl"
METHODS = {"_smooth": "OPADMM", "_predictive": "PredictiveGraph"}
MAY_IMPORT = {
    "_core": set(),
    "_kernels": {"_core"},
    "_files": {"_core"},
    "_smooth": {"_core", "_kernels"},
    "_predictive": {"_core", "_kernels"},
    "_filling": {"_core"},
    "_analysis": {"_core", "_filling", "data", *METHODS},
}


def imports(path):
    """The full names of all that a file imports, at its top or within functions."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{name.name}" for name in node.names)
        elif isinstance(node, ast.Import):
            yield from (name.name for name in node.names)


def parts_used(paths):
    names = [name.split(".") for path in paths for name in imports(path)]
    return {name[1] for name in names if name[0] == "torchgl"}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_run_one_way(folder):
    assert parts_used((PACKAGE / folder).rglob("*.py")) - {folder} == MAY_IMPORT[folder]


def test_the_third_layer_needs_only_the_core():
    assert parts_used([Path(__file__).parent / "helpers" / "running_knn.py"]) == {"_core"}


@pytest.mark.parametrize("folder", ["_core", "_kernels"])
def test_shared_code_names_no_method(folder):
    words = [*METHODS, *METHODS.values(), "OnlinePG", "OnlineDPG", "Smooth", "Predictive"]
    for path in (PACKAGE / folder).rglob("*.py"):
        lines = path.read_text("utf-8").splitlines()
        code = "\n".join(line for line in lines if not line.strip().startswith(">>>"))
        assert not [word for word in words if word in code], path


def test_only_kernels_import_numba():
    for path in PACKAGE.rglob("*.py"):
        if not {"cpu", "_kernels"} & set(path.relative_to(PACKAGE).parts):
            compiled = [
                name for name in imports(path) if {"numba", "cpu", "jit"} & {*name.split(".")}
            ]
            assert not compiled, path


@pytest.mark.slow
@pytest.mark.parametrize("folder", METHODS)
def test_a_method_works_without_the_others_folder(tmp_path, monkeypatch, folder):
    others = shutil.ignore_patterns("__pycache__", *METHODS.keys() - {folder})
    shutil.copytree(PACKAGE, tmp_path / "torchgl", ignore=others)
    monkeypatch.setenv("TORCHGL_BACKEND", "tensor")
    code = f"""if True:
        import sys, torch
        sys.meta_path[:] = [f for f in sys.meta_path if "editable" not in repr(f).lower()]
        import torchgl
        layer = torchgl.{METHODS[folder]}(9)
        print(len(layer.scan(torch.randn(20, 9))[-1][1]) > 0, torchgl.__file__)"""
    out = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True)
    assert out.split() == ["True", str(tmp_path / "torchgl" / "__init__.py")]
