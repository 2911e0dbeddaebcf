"""Compiler pipelines that shorten numba's compilation.

numba optimises each function together with everything that it calls, and generates machine code for it. A kernel at
depth d of the call graph is therefore optimised and emitted d times. These pipelines do so only once, in the function
that Python calls.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from types import FunctionType, SimpleNamespace

from numba.core import codegen, compiler, config


@contextmanager
def compiler_enabled() -> Iterator[None]:
    """Override NUMBA_DISABLE_JIT within this block."""
    disabled = config.DISABLE_JIT
    config.DISABLE_JIT = False
    try:
        yield
    finally:
        config.DISABLE_JIT = disabled


class _Linked(codegen.JITCodeLibrary):
    """Code that is only linked into its callers, and never runs by itself."""

    @property
    def codegen(self) -> SimpleNamespace:
        return SimpleNamespace(set_env=lambda name, environment: None)  # only Python objects need an environment

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0

    def _optimize_final_module(self) -> None:
        """Do nothing, since the code is optimised as part of its caller."""

    def _finalize_final_module(self) -> None:
        self._finalized = True


class Entry(compiler.Compiler):
    """The pipeline for a function that Python calls."""

    library = codegen.JITCodeLibrary

    def compile_extra(self, function: FunctionType) -> compiler.CompileResult:
        self.state.library = self.library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        # The compiler makes millions of objects, and searching them for garbage would take a fifth of its time.
        collecting = gc.isenabled()
        gc.disable()
        try:
            with compiler_enabled():
                return super().compile_extra(function)
        finally:
            if collecting:
                gc.enable()


class LinkOnly(Entry):
    """The pipeline for a function that only other compiled functions call."""

    library = _Linked
