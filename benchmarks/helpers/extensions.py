"""tsl and PyG Temporal import two compiled extensions that the models used here never call."""

import importlib
import sys
from importlib.util import find_spec
from types import ModuleType


class _Empty(ModuleType):
    def __getattr__(self, name: str) -> type:
        if name.startswith("__"):
            raise AttributeError(name)
        return type(name, (), {})


def stand_in_for_extensions() -> None:
    """Put empty modules in place of those that are absent. The process needs PYTORCH_JIT=0."""
    importlib.import_module("torch_geometric")  # first, as it has to find them absent
    for names in [["torch_sparse"], ["torch_scatter", "torch_scatter.utils"]]:
        if names[0] not in sys.modules and not find_spec(names[0]):
            sys.modules.update({name: _Empty(name) for name in names})
