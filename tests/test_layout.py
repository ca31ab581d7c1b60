"""The rules of the package's layout, which CONTRIBUTING.md gives."""

import ast
import inspect
import pickle
from pathlib import Path

import pytest

import torchgl
from torchgl import (
    OPADMM,
    GapFiller,
    LearnedCost,
    PredictiveGraph,
    baselines,
    data,
    plot,
    pyg,
    synthetic,
    transforms,
)

PACKAGE = Path(__file__).parents[1] / "torchgl"
METHODS = {"_smooth": "OPADMM", "_predictive": "PredictiveGraph"}
MAY_IMPORT = {
    "_core": set(),
    "_kernels": {"_core"},
    "_files": {"_core"},
    "_smooth": {"_core", "_kernels"},
    "_predictive": {"_core", "_kernels"},
    "_builders": {"_core", "_smooth"},
    "_filling": {"_core", "_smooth", "data"},
    "_analysis": {"_core", "_builders", "data", *METHODS},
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


@pytest.mark.parametrize("path", sorted(PACKAGE.parent.glob("examples/*.py")), ids=lambda p: p.name)
def test_examples_use_public_names_alone(path):
    tree = ast.parse(path.read_text("utf-8"))
    names = [part for name in imports(path) for part in name.split(".")]
    names += [node.attr for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    assert not [name for name in names if name.startswith("_") and not name.startswith("__")]


PUBLIC = [
    getattr(module, name)
    for module in (torchgl, baselines, data, plot, pyg, synthetic, transforms)
    for name in module.__all__
    if callable(getattr(module, name))
]


@pytest.mark.parametrize("public", PUBLIC, ids=lambda public: public.__name__)
def test_public_names_have_their_source_and_say_what_they_take_and_return(public):
    assert public.__name__ in inspect.getsource(public)
    members = inspect.getmembers(public, inspect.isfunction) if inspect.isclass(public) else []
    for name, function in members or [("", public)]:
        if name.startswith(("_", "extra_", "get_extra", "set_extra")):
            continue
        if function.__module__.startswith("torchgl"):
            signature, text = inspect.signature(function), inspect.getdoc(function)
            assert all(f"    {arg}: " in text for arg in signature.parameters if arg != "self")
            assert signature.return_annotation is None or "Returns:" in text, name


@pytest.mark.parametrize(
    ("module", "name"),
    [
        ("_smooth.solve", "solve"),
        ("_smooth.knn", "weighted_knn_graph"),
        ("_smooth.learn", "learn_graph"),
        ("_analysis.links", "find_links"),
        ("_analysis.compare", "compare_graphs"),
    ],
)
def test_a_function_that_a_release_pickled_is_found(module, name):
    assert pickle.loads(f"ctorchgl.{module}\n{name}\n.".encode()) is getattr(torchgl, name)


def test_the_classes_stay_where_pickles_look_for_them():
    assert [kind.__module__ for kind in (OPADMM, PredictiveGraph, GapFiller, LearnedCost)] == [
        "torchgl._smooth.opadmm",
        "torchgl._predictive.layer",
        "torchgl._filling.filler",
        "torchgl._core.cost",
    ]
