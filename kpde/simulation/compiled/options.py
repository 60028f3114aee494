"""How the functions are compiled, and how they are handed their arrays.

This is the one file that leans on numba's internals, which is why numba's version has an upper bound.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numba import njit, types
from numba.core import cgutils
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    infer_getattr,
    intrinsic,
    lower_getattr_generic,
    models,
    register_jitable,
    register_model,
)


class _Unlinked(JITCodeLibrary):
    """An inner function's code by itself.

    numba would copy all of its callees into it and optimise them again, at each level of the calls. Doing
    that only once, in the entry, takes a third of the time.
    """

    def __init__(self, codegen: Any, name: str) -> None:
        super().__init__(codegen, name)
        self.callees: list[JITCodeLibrary] = []

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        library._ensure_finalized()
        self.callees.append(library)

    def _optimize_final_module(self) -> None:
        pass

    def _verify_declare_only_symbols(self) -> None:
        pass


class _Linked(JITCodeLibrary):
    """The entry's code, with all that it calls."""

    def add_linking_library(self, library: JITCodeLibrary) -> None:
        if library not in self._linking_libraries:
            super().add_linking_library(library)
            for callee in getattr(library, "callees", ()):
                self.add_linking_library(callee)


def _compiling_into(kind: type[JITCodeLibrary]) -> type[Compiler]:
    class Pipeline(Compiler):
        def compile_extra(self, function: Callable) -> Any:
            self.state.library = kind(self.state.targetctx.codegen(), function.__qualname__)
            self.state.library.enable_object_caching()
            return super().compile_extra(function)

    return Pipeline


_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
"""Division by zero gives infinity, as in NumPy. Without numba's runtime, no references to arrays are
counted, which would take most of a small step's time."""
jit = register_jitable(pipeline_class=_compiling_into(_Unlinked), **_OPTIONS)
entry_point = partial(njit, nogil=True, pipeline_class=_compiling_into(_Linked), **_OPTIONS)


class _Reference(types.Type):
    """A pointer to a named tuple, whose fields read as the tuple's do."""

    def __init__(self, target: types.NamedTuple) -> None:
        self.target = target
        super().__init__(f"Reference({target.instance_class.__name__})")

    @property
    def key(self) -> types.NamedTuple:
        return self.target


@register_model(_Reference)
class _ReferenceModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Reference) -> None:
        super().__init__(manager, kind, manager.lookup(kind.target).get_value_type().as_pointer())


@infer_getattr
class _ReferenceFields(AttributeTemplate):
    key = _Reference

    def generic_resolve(self, kind: _Reference, name: str) -> types.Type:  # type: ignore[override]
        return kind.target[kind.target.fields.index(name)]


@lower_getattr_generic(_Reference)
def _load_field(context: Any, builder: Any, kind: _Reference, pointer: Any, name: str) -> Any:
    return builder.load(cgutils.gep_inbounds(builder, pointer, 0, kind.target.fields.index(name)))


def _by_reference(_: Any, target: types.NamedTuple) -> tuple:
    """numba passes a tuple by value, and these have hundreds of words. A step would take several times as
    long, and so would compiling. The reference lasts as long as the function that takes it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once_value(builder, arguments[0])

    return _Reference(target)(target), generate


by_reference: Any = intrinsic(_by_reference)
