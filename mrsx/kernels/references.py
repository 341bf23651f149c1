"""Named tuples that compiled code passes on as one pointer.

Numba spreads a tuple over a function's arguments, seven for each array, and counts references to every member at each
call. For the fitter's tuples that is most of the code to compile. Compiled code can read the fields of these, but
cannot make or return one.
"""

from typing import Any, TypeVar

from numba.core import cgutils, types
from numba.core.imputils import impl_ret_borrowed
from numba.core.typing.templates import AttributeTemplate
from numba.extending import NativeValue, infer_getattr, lower_getattr_generic, models, register_model, unbox
from numba.extending import typeof_impl as typeof

Fields = TypeVar("Fields", bound=type)


class Reference(types.Type):
    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"Reference({target})")

    @property
    def key(self) -> Any:
        return self.target

    @property
    def mangling_args(self) -> Any:
        return self.target.instance_class.__name__, (self._code,)  # type: ignore[attr-defined]


@register_model(Reference)
class _Pointer(models.PrimitiveModel):
    def __init__(self, manager: Any, reference: Reference) -> None:
        super().__init__(manager, reference, manager.lookup(reference.target).get_value_type().as_pointer())


@infer_getattr
class _Fields(AttributeTemplate):
    key: Any = Reference

    def generic_resolve(self, reference: Reference, name: str) -> Any:  # type: ignore[override]
        target = reference.target
        return target[target.fields.index(name)] if name in target.fields else None


@lower_getattr_generic(Reference)
def _field(context: Any, builder: Any, reference: Reference, pointer: Any, name: str) -> Any:
    index = reference.target.fields.index(name)
    value = builder.load(cgutils.gep_inbounds(builder, pointer, 0, index))
    return impl_ret_borrowed(context, builder, reference.target[index], value)


@unbox(Reference)
def _from_python(reference: Reference, given: Any, call: Any) -> Any:
    """The tuple lies on the stack of the call from Python, and is let go at its end."""
    native = call.unbox(reference.target, given)
    pointer = cgutils.alloca_once_value(call.builder, native.value)

    def let_go() -> None:
        call.context.nrt.decref(call.builder, reference.target, call.builder.load(pointer))
        if native.cleanup:
            native.cleanup()

    return NativeValue(pointer, is_error=native.is_error, cleanup=let_go)


def by_reference(fields: Fields) -> Fields:
    """Decorates a NamedTuple."""

    @typeof.register(fields)
    def _(value: Any, context: Any) -> Reference:
        return Reference(types.NamedTuple([typeof(member, context) for member in value], fields))

    return fields
