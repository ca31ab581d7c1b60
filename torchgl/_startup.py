"""What `import torchgl` has to provide for saved models, without importing torch itself."""

import importlib
import importlib.util
import sys
from collections.abc import Callable, Sequence
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Pickles with checkpoint formats 1 and 2 name these modules. Each stands for the one beside it.
OLD_MODULES = {
    "_layer": "torchgl",
    "_cost": "torchgl",
    "_learn": "torchgl",
    "_solve": "torchgl",
    "_settings": "torchgl._smooth.legacy",
    "_quality": "torchgl._smooth.quality",
}


class _Alias(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        importlib.import_module("torch")
        return getattr(importlib.import_module(OLD_MODULES[self.__name__.split(".")[1]]), name)


def alias_old_modules() -> None:
    for name in OLD_MODULES:
        sys.modules[f"torchgl.{name}"] = _Alias(f"torchgl.{name}")


def register_operators(modules: Sequence[str]) -> None:
    """Import these modules as soon as torch is there.

    A program from `torch.export` calls their operators, and the process that loads it need do no
    more than `import torchgl`, before or after `import torch`.
    """

    def load() -> None:
        folders = {f"torchgl.{name.split('.')[0]}" for name in modules}
        if folders & sys.modules.keys():  # one of them is itself what imports torch
            return
        for name in modules:
            if importlib.util.find_spec(f"torchgl.{name.split('.')[0]}"):
                importlib.import_module(f"torchgl.{name}")

    if "torch" in sys.modules:
        load()
    else:
        sys.meta_path.insert(0, _AfterTorch(load))


class _AfterTorch:
    """An import hook that calls a function once torch has been imported, and then leaves."""

    def __init__(self, then: Callable[[], None]) -> None:
        self.then = then

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != "torch":
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _AfterTorch))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:
            return spec
        execute = spec.loader.exec_module

        def execute_then(module: ModuleType) -> None:
            execute(module)
            if module.__name__ == name and self in sys.meta_path:
                sys.meta_path.remove(self)
                self.then()

        spec.loader.exec_module = execute_then  # type: ignore[method-assign]
        return spec
