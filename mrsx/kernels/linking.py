"""Compile a kernel and all that it calls as one piece of machine code.

Left to itself, Numba optimises and assembles each function, and then does so again within every function that calls
it, at every depth. That doubles the wait for the fitter. It also leaves several copies of a function, each rounding
in its own way, and which one is called depends on what the process has loaded before. Here a function that is called
by compiled code is only translated. The one that Python calls takes a private copy of each, and is optimised once.
"""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler

Library: Any = codegen.JITCodeLibrary
Compiler: Any = compiler.Compiler
_SMALL = 8  # basic blocks


class _NoEngine:
    """Stands in for the code generator of a function that has no machine code of its own."""

    def __init__(self, real: Any) -> None:
        self._real = real

    def set_env(self, *_: Any) -> None:
        pass

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)


class _Part(Library):
    @property
    def codegen(self) -> Any:
        return _NoEngine(self._codegen)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _Whole(Library):
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def finalize(self) -> None:
        self._own = {function.name for function in self._final_module.functions if not function.is_declaration}
        reached = list(dict.fromkeys(self._linking_libraries))
        for library in reached:
            if isinstance(library, _Part):
                self._final_module.link_in(library._final_module, preserve=True)
                reached += [other for other in dict.fromkeys(library._linking_libraries) if other not in reached]
        self._linking_libraries = [library for library in reached if not isinstance(library, _Part)]
        super().finalize()

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._own:
                function.linkage = binding.Linkage.internal
                # A copy of each vectorised loop in every caller would double the compiler's work, and gain nothing.
                if "mrsx" in function.name and len(list(function.blocks)) > _SMALL:
                    function.add_function_attribute("noinline")
        passes, builder = self._codegen._module_pass_manager(opt=2)
        passes.run(self._final_module, builder)


@contextmanager
def _no_collection() -> Iterator[None]:
    """The compiler makes millions of objects, and collecting them would walk all of xarray and Dask each time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Into(Compiler):
    library_class: Any

    def compile_extra(self, function: Any) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        with _no_collection():
            return super().compile_extra(function)


class AsPart(_Into):
    library_class = _Part


class AsWhole(_Into):
    library_class = _Whole
