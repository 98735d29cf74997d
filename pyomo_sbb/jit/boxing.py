"""LLVM code that turns a call's Python objects into a kernel's arguments, and its result into an object.

Numba's own wrapper would need Numba at run time, and takes longer over named tuples than most kernels run.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils

from pyomo_sbb.jit.layouts import Array, Fields, Layout
from pyomo_sbb.jit.linker import ARRAY_TYPE

_BYTE, _INT, _LONG, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_POINTER = _BYTE.as_pointer()
# Offsets in NumPy's PyArrayObject and PyArray_Descr, which its ABI fixes.
_HEADER = object.__basicsize__
_TYPE, _DATA, _DIMENSIONS, _SHAPE, _DESCRIPTOR, _FLAGS = (_HEADER + k for k in (-8, 0, 8, 16, 40, 48))
_TYPE_NUMBER = _HEADER + 12
_C_CONTIGUOUS = 1
_SCALARS = {float: numba.float64, int: numba.int64, bool: numba.boolean}


def numba_type(layout: Layout) -> Any:
    if isinstance(layout, Array):
        return numba.types.Array(numba.from_dtype(layout.dtype), layout.dimensions, "C")
    if isinstance(layout, Fields):
        return numba.types.BaseTuple.from_types(list(map(numba_type, layout.layouts)), layout.tuple_class)
    return _SCALARS[layout]


def boxed(compiled: Any, layouts: tuple[Layout, ...], name: str) -> Any:
    """A module with the function `name`, through which CPython's fast calls reach the compiled kernel."""
    context, signature = compiled.target_context, compiled.signature
    module = context.create_module(name)
    function = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER, _POINTER, _LONG]), name)
    builder = ir.IRBuilder(function.append_basic_block())
    boxing = _Boxing(context, builder, compiled.fndesc.qualname)
    arguments = boxing.arguments(function.args[1], function.args[2], layouts)
    status, value = context.call_internal_no_propagate(builder, compiled.fndesc, signature, arguments)
    boxing.require(status.is_ok, "arguments for which it raises nothing")
    builder.ret(boxing.result(value, signature.return_type))
    return module


class _Boxing:
    """Writes into the function that `builder` is in. Wrong arguments make it raise a TypeError."""

    def __init__(self, context: Any, builder: Any, kernel_name: str) -> None:
        self._context, self._builder, self._name = context, builder, kernel_name

    def arguments(self, objects: Any, count: Any, layouts: tuple[Layout, ...]) -> list[Any]:
        builder = self._builder
        self.require(builder.icmp_signed("==", count, _LONG(len(layouts))), f"{len(layouts)} arguments")
        values = [self._unbox(self._load(objects, 8 * k, _POINTER), each) for k, each in enumerate(layouts)]
        self.require(cgutils.is_null(builder, self._call("PyErr_Occurred", _POINTER)), "numbers")
        return values

    def result(self, value: Any, kind: Any) -> Any:
        builder = self._builder
        if isinstance(kind, numba.types.BaseTuple):
            result = self._call("PyTuple_New", _POINTER, _LONG(len(kind)))
            for k, part in enumerate(kind):
                item = self.result(builder.extract_value(value, k), part)
                self._call("PyTuple_SetItem", _INT, result, _LONG(k), item)
            return result
        if isinstance(kind, numba.types.Float):
            return self._call("PyFloat_FromDouble", _POINTER, value)
        if isinstance(kind, numba.types.NoneType):
            return self._call("Py_BuildValue", _POINTER, self._text(""))
        function = "PyBool_FromLong" if isinstance(kind, numba.types.Boolean) else "PyLong_FromLongLong"
        return self._call(function, _POINTER, self._context.cast(builder, value, kind, numba.int64))

    def _unbox(self, item: Any, layout: Layout) -> Any:
        builder = self._builder
        if isinstance(layout, Array):
            return self._unbox_array(item, layout)
        if isinstance(layout, Fields):
            fits = builder.icmp_signed(
                "==", self._call("PyTuple_Size", _LONG, item), _LONG(len(layout.layouts))
            )
            self.require(fits, f"a {layout.tuple_class.__name__}")
            values = [
                self._unbox(self._call("PyTuple_GetItem", _POINTER, item, _LONG(k)), field)
                for k, field in enumerate(layout.layouts)
            ]
            return self._context.make_tuple(builder, numba_type(layout), values)
        if layout is float:
            return self._call("PyFloat_AsDouble", _DOUBLE, item)
        if layout is int:
            return self._call("PyLong_AsLongLong", _LONG, item)
        return builder.icmp_signed(">", self._call("PyObject_IsTrue", _INT, item), _INT(0))

    def _unbox_array(self, item: Any, layout: Array) -> Any:
        builder, wanted = self._builder, f"a contiguous {layout.dimensions}-D array of {layout.dtype}"
        self.require(
            builder.icmp_unsigned("==", self._load(item, _TYPE, _POINTER), self._symbol(ARRAY_TYPE)), wanted
        )
        number = self._load(self._load(item, _DESCRIPTOR, _POINTER), _TYPE_NUMBER, _INT)
        fits = cgutils.false_bit
        # C has two names for some integers.
        for dtype in (layout.dtype, *(code for code in map(np.dtype, "ilq") if code == layout.dtype)):
            fits = builder.or_(fits, builder.icmp_signed("==", number, _INT(dtype.num)))
        dimensions = builder.icmp_signed("==", self._load(item, _DIMENSIONS, _INT), _INT(layout.dimensions))
        flag = builder.and_(self._load(item, _FLAGS, _INT), _INT(_C_CONTIGUOUS))
        self.require(builder.and_(builder.and_(fits, dimensions), cgutils.is_not_null(builder, flag)), wanted)

        lengths = self._load(item, _SHAPE, _POINTER)
        shape = [self._load(lengths, 8 * k, _LONG) for k in range(layout.dimensions)]
        strides = [_LONG(layout.dtype.itemsize)]
        for length in shape[:0:-1]:
            strides.insert(0, builder.mul(strides[0], length))
        array = self._context.make_array(numba_type(layout))(self._context, builder)
        data = builder.bitcast(self._load(item, _DATA, _POINTER), array.data.type)
        self._context.populate_array(
            array, data=data, shape=shape, strides=strides, itemsize=strides[-1], meminfo=None
        )
        return array._getvalue()

    def require(self, condition: Any, wanted: str) -> None:
        builder = self._builder
        with builder.if_then(builder.not_(condition), likely=False):
            error = self._load(self._symbol("PyExc_TypeError"), 0, _POINTER)
            self._call("PyErr_SetString", ir.VoidType(), error, self._text(f"{self._name} takes {wanted}"))
            builder.ret(_POINTER(None))

    def _load(self, address: Any, offset: int, kind: Any) -> Any:
        builder = self._builder
        return builder.load(builder.bitcast(builder.gep(address, [_LONG(offset)]), kind.as_pointer()))

    def _call(self, name: str, returned: Any, *arguments: Any) -> Any:
        signature = ir.FunctionType(returned, [argument.type for argument in arguments])
        return self._builder.call(
            cgutils.get_or_insert_function(self._builder.module, signature, name), arguments
        )

    def _symbol(self, name: str) -> Any:
        module = self._builder.module
        return module.globals.get(name) or ir.GlobalVariable(module, _BYTE, name)

    def _text(self, text: str) -> Any:
        return self._context.insert_const_string(self._builder.module, text)
