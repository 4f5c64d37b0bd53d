"""Fills and copies the registers of a block, narrow or not, and calls machine code on them."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from kermack.engine.kernels.compiling import inlined
from kermack.engine.kernels.layout import NARROW, Block
from kermack.engine.kernels.simd import WIDTH, load, store

_VECTOR = ir.VectorType(ir.DoubleType(), NARROW)


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


@intrinsic
def _store_narrow(_: Any, array: Any, offset: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane in range(NARROW):
            vector = builder.insert_element(vector, values[2], ir.IntType(32)(lane))
        builder.store(vector, _pointer(context, builder, array, *values[:2]), align=8)
        return context.get_dummy_value()

    return types.none(array, types.int64, types.float64), generate


@intrinsic
def copy_narrow(_: Any, source: Any, start: Any, target: Any, to: Any) -> Any:
    """Copies NARROW numbers between flat offsets of contiguous arrays."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = builder.load(_pointer(context, builder, source, *values[:2]), align=8, typ=_VECTOR)
        builder.store(vector, _pointer(context, builder, target, *values[2:]), align=8)
        return context.get_dummy_value()

    return types.none(source, types.int64, target, types.int64), generate


@intrinsic
def call_native(_: Any, address: Any, memory: Any) -> Any:
    """Calls the machine code at `address` on a block's memory."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(memory)(context, builder, values[1]).data
        function = ir.FunctionType(ir.VoidType(), [data.type]).as_pointer()
        builder.call(builder.inttoptr(values[0], function), [data])
        return context.get_dummy_value()

    return types.none(address, memory), generate


@inlined
def fill(block: Block, register: int, value: float) -> None:
    if block.lanes == NARROW:
        _store_narrow(block.memory, register * NARROW, value)
        return
    for i in range(register * block.lanes, (register + 1) * block.lanes, WIDTH):
        store(block.memory, i, value)


@inlined
def copy(source: Any, start: int, target: Any, to: int, count: int) -> None:
    """Copies `count` numbers between flat offsets of contiguous arrays."""
    if count == NARROW:
        copy_narrow(source, start, target, to)
        return
    whole = count - count % WIDTH
    for i in range(0, whole, WIDTH):
        store(target, to + i, load(source, start + i))
    for i in range(whole, count):
        target.flat[to + i] = source.flat[start + i]
