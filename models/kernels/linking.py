"""Kernels that are only ever linked into others, and so get no machine code of their own.

Numba optimises and assembles every function together with all that it calls, so a deep helper is
otherwise compiled once for each level above it. This relies on Numba's internals.
"""

from types import SimpleNamespace
from typing import Any

from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler


class _Library(JITCodeLibrary):  # type: ignore[misc]
    codegen = SimpleNamespace(set_env=lambda name, env: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class LinkOnly(Compiler):  # type: ignore[misc]
    """Stops at LLVM's own code."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        return super().compile_extra(function)


def bar_python(dispatcher: Any) -> None:
    """Make a call from Python an error, where it would jump to code that does not exist."""

    def refuse(*arguments: Any) -> None:
        raise TypeError(f"only kernels can call {dispatcher.__name__}")

    def add_overload(result: Any) -> None:
        dispatcher.overloads[tuple(result.signature.args)] = result

    dispatcher._compile_for_args, dispatcher.add_overload = refuse, add_overload
