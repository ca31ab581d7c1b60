"""A numba pipeline that leaves the machine code of an inner kernel to its outermost caller.

numba has LLVM optimise and emit each kernel, and then do both again within each caller above it.
Doing that once halves the time to compile. This leans on numba's internals, so the probe tries it
first, and numba's own pipeline takes over if it fails.
"""

from typing import Any

from numba.core import codegen, compiler


class Compiler(compiler.Compiler):  # type: ignore[misc]
    """For a kernel that only other kernels call."""

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, _IntermediateLibrary(target.codegen(), "inner"), *others)


class _IntermediateLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    """Holds LLVM's intermediate code for callers to link, and never makes machine code of it."""

    @property
    def codegen(self) -> Any:
        return _GeneratorWithoutMemory(self._codegen)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _GeneratorWithoutMemory:
    """numba's code generator, less the one step that needs a kernel to have been loaded."""

    def __init__(self, generator: Any) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, name: str, env: Any) -> None:
        pass
