"""Numba's compiler, made to do each piece of work once. This relies on its internals.

Numba optimises and assembles every function together with all that it calls, so a deep helper is
compiled once for each level above it. Here a helper, ours or Numba's own, is a `_Part`, which stops
at LLVM's own code. A kernel takes in its parts and becomes an object file, which others can call.
"""

import contextlib
import pickle
from collections.abc import Callable, Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

from llvmlite import binding
from numba.core import itanium_mangler, serialize
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import compile_result
from numba.core.environment import Environment
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_CONTEXT = cpu_target.target_context
_CODEGEN = _CONTEXT.codegen()
# Cheap passes that remove four fifths of the code that Numba makes.
_TIDYING = "sroa", "instruction_combine", "simplify_cfg"


def _run(module: Any, *names: str) -> Any:
    passes = binding.create_new_module_pass_manager()
    for name in names:
        getattr(passes, f"add_{name}_pass")()
    passes.run(module, _CODEGEN._pass_builder())
    return module


class _Part(JITCodeLibrary):  # type: ignore[misc]
    codegen = SimpleNamespace(set_env=lambda name, env: None)

    def add_ir_module(self, module: Any) -> None:
        if module.name != "cfunc_wrapper":
            self._final_module.link_in(_run(binding.parse_assembly(str(module)), *_TIDYING))

    def add_linking_library(self, library: Any) -> None:
        if library not in self._linking_libraries:
            self._linking_libraries.append(library)

    def get_pointer_to_function(self, name: str) -> int:
        return 0


class _Loaded(NamedTuple):
    """An object file. It gives its callers no code, only the call that loads it."""

    reload: Callable[[], None] | None
    codegen: Any = _CODEGEN

    def get_pointer_to_function(self, name: str) -> int:
        return int(_CODEGEN._engine.get_function_address(name))


@contextlib.contextmanager
def making_parts() -> Iterator[None]:
    """Within this, which needs Numba's lock, whatever Numba compiles is a part."""
    rtsys.initialize(_CONTEXT)
    usual, _CODEGEN._library_class = _CODEGEN._library_class, _Part
    try:
        yield
    finally:
        _CODEGEN._library_class = usual


def _link(whole: _Part) -> list[Callable[[], None]]:
    """Put every part that a function needs into its module. Gives the loads of its callees."""
    module, linked = whole._final_module, [whole]
    for library in linked:
        if isinstance(library, _Part):
            linked += [each for each in library._linking_libraries if each not in linked]
            if library is not whole:
                module.link_in(library._final_module, preserve=True)
        elif not isinstance(library, _Loaded):
            module.link_in(library._get_module_for_linking(), preserve=True)
    return [each.reload for each in linked if isinstance(each, _Loaded) and each.reload]


def _optimise(module: Any, private: list[str]) -> None:

    def mark(linkage: str) -> None:
        for value in (*module.functions, *module.global_variables):
            if value.name in private:
                value.linkage = linkage

    mark("internal")
    _run(module, "always_inliner", "global_dead_code_eliminate", *_TIDYING, "refprune")
    _run(module, "dead_arg_elimination")
    # LLVM would inline every internal function that is called once, and is slow on the result.
    mark("linkonce_odr")
    # Unrolling loops of unknown length doubles the code, and a modern processor gains nothing.
    binding.set_option("freshrank", "-unroll-runtime=false")
    passes, builder = _CODEGEN._module_pass_manager()
    passes.run(module, builder)
    mark("internal")
    _run(module, "dead_arg_elimination", "aggressive_dce")


def assemble(result: Any, symbol: str) -> bytes:
    """A compiled function with all its parts, as machine code and what it takes to `load` it.

    Numba names a function differently in each process, so `symbol` replaces that name.
    """
    module, function, callees = result.library._final_module, result.fndesc, _link(result.library)

    def public() -> tuple[str, ...]:
        return function.llvm_func_name, function.llvm_cpython_wrapper_name, function.env_name

    values = {value.name: value for value in (*module.functions, *module.global_variables)}
    entries = list(map(values.pop, public()))
    function.mangled_name, function.env_name = itanium_mangler.mangle(symbol, ()), f"{symbol}.env"
    for entry, name in zip(entries, public(), strict=True):
        entry.name = name
    _optimise(module, [name for name, value in values.items() if not value.is_declaration])
    function.typemap = function.calltypes = None
    rest = function, list(result.environment.consts), result.signature, callees
    return bytes(serialize.dumps((_CODEGEN._tm.emit_object(module), *rest)))


def load(data: bytes, reload: Callable[[], None] | None) -> Any:
    """Numba's record of an assembled function. `reload` would load it in another process."""
    rtsys.initialize(_CONTEXT)
    code, function, constants, signature, callees = pickle.loads(data)
    for load_callee in callees:
        load_callee()
    _CODEGEN._engine._ee.add_object_file(binding.ObjectFileRef.from_data(code))
    _CODEGEN._engine.finalize_object()
    library, environment = _Loaded(reload), Environment.from_fndesc(function)
    environment.consts[:] = constants
    entry = _CONTEXT.get_executable(library, function, environment)
    _CONTEXT.insert_user_function(entry, function, [library])
    return compile_result(
        entry_point=entry, signature=signature, fndesc=function, library=library, objectmode=False
    )
