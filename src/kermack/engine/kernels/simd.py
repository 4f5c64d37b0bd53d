"""Packs of 16 numbers as Numba values, which become the processor's widest SIMD instructions.

Left to itself the compiler vectorises a loop or not, depending on aliasing and branches. With
packs the kernels say so outright, keep loops such as inversion in registers, and still read as
arithmetic: operators work lane by lane, and a plain number stands for 16 copies of itself.

A pack holds doubles, integer bits, truth values or singles. Singles take half the instructions.
They are for estimates with a known error, so the compiler may fuse their products and sums.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.core.typing import templates
from numba.extending import intrinsic, lower_builtin, models, register_model

# NUMBA_CPU_NAME=generic sets the features to an empty text, which means none.
_GIVEN = config.CPU_FEATURES
_FEATURES = (codegen.get_host_cpu_features() if _GIVEN is None else _GIVEN).split(",")
WIDTH = 16

Pack = Any
_INDEX = ir.IntType(32)


class _PackType(types.Type):
    def __init__(self, element: str) -> None:
        self.element = element
        super().__init__(name=f"pack_of_{element}")

    @property
    def vector(self) -> ir.VectorType:
        floats = {"f64": ir.DoubleType(), "f32": ir.FloatType()}
        return ir.VectorType(floats.get(self.element) or ir.IntType(int(self.element[1:])), WIDTH)


@register_model(_PackType)
class _PackModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _PackType) -> None:
        super().__init__(manager, kind, kind.vector)


_FLOATS, _SINGLES, _BITS, _MASK = map(_PackType, ("f64", "f32", "i64", "i1"))
_SCALARS = {_FLOATS: types.float64, _SINGLES: types.float32, _BITS: types.int64}
_WORDS = ir.VectorType(_INDEX, WIDTH)


def _precision(*kinds: Any) -> _PackType:
    return _SINGLES if _SINGLES in kinds else _FLOATS


def _as_pack(context: Any, builder: Any, value: Any, kind: Any, wanted: _PackType) -> Any:
    if isinstance(kind, _PackType):
        return value
    scalar = context.cast(builder, value, kind, _SCALARS[wanted])
    first = builder.insert_element(wanted.vector(ir.Undefined), scalar, _INDEX(0))
    return builder.shuffle_vector(first, first, _WORDS(None))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), arguments)


def _lanewise(result: _PackType, emit: Callable[..., Any], kinds: Any, wanted: Any) -> Any:
    """The signature and code of an operation whose operands are first widened to packs."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = zip(values, signature.args, wanted, strict=True)
        return emit(builder, *(_as_pack(context, builder, *operand) for operand in operands))

    return result(*kinds), generate


def _define_operator(symbol: Any, emitters: dict[_PackType, Any], compares: bool = False) -> None:
    def widened(a: Any, b: Any) -> Any:
        kind = a if isinstance(a, _PackType) else b
        return _lanewise(_MASK if compares else kind, emitters[kind], (a, b), (kind, kind))

    class Typing(templates.AbstractTemplate):
        def generic(self, kinds: Any, _: Any) -> Any:
            packs = {kind for kind in kinds if isinstance(kind, _PackType)}
            return widened(*kinds)[0] if len(packs) == 1 and packs <= emitters.keys() else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return widened(*signature.args)[1](context, builder, signature, values)

    templates.infer_global(symbol)(Typing)
    for kinds in ((_PackType, _PackType), (_PackType, types.Number), (types.Number, _PackType)):
        lower_builtin(symbol, *kinds)(generate)


def _fusable(emit: Callable[..., Any]) -> Callable[..., Any]:
    return partial(emit, flags=["contract"])


_B = ir.IRBuilder
for _symbols, _emitters in {
    (operator.add, operator.iadd): {_FLOATS: _B.fadd, _SINGLES: _fusable(_B.fadd), _BITS: _B.add},
    (operator.sub, operator.isub): {_FLOATS: _B.fsub, _SINGLES: _fusable(_B.fsub), _BITS: _B.sub},
    (operator.mul, operator.imul): {_FLOATS: _B.fmul, _SINGLES: _fusable(_B.fmul), _BITS: _B.mul},
    (operator.truediv,): {_FLOATS: _B.fdiv, _SINGLES: _B.fdiv},
    (operator.and_,): {_BITS: _B.and_, _MASK: _B.and_},
    (operator.or_,): {_BITS: _B.or_, _MASK: _B.or_},
    (operator.xor,): {_BITS: _B.xor, _MASK: _B.xor},
    (operator.lshift,): {_BITS: _B.shl},
    (operator.rshift,): {_BITS: _B.lshr},
}.items():
    for _symbol in _symbols:
        _define_operator(_symbol, _emitters)

for _symbol, _sign in {
    operator.lt: "<",
    operator.le: "<=",
    operator.gt: ">",
    operator.ge: ">=",
    operator.eq: "==",
}.items():
    _compare = dict.fromkeys(
        (_FLOATS, _SINGLES), lambda builder, a, b, sign=_sign: builder.fcmp_ordered(sign, a, b)
    )
    _define_operator(_symbol, _compare, compares=True)


def _unary(result: _PackType, operand: _PackType, emit: Callable[..., Any]) -> Any:
    return intrinsic(lambda _, a: _lanewise(result, emit, (a,), (operand,)))


def _builtin(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *packs: Any) -> Any:
        kind = packs[0].type
        return _call(builder, f"llvm.{name}.v{WIDTH}{kind.element.intrinsic_name}", kind, *packs)

    return emit


def _of_either_precision(name: str) -> Any:
    return intrinsic(lambda _, a: _lanewise(_precision(a), _builtin(name), (a,), (_precision(a),)))


def _signed_top(builder: Any, bits: Any) -> Any:
    return builder.sitofp(builder.trunc(builder.lshr(bits, bits.type(32)), _WORDS), _SINGLES.vector)


def _power_of_two(builder: Any, whole: Any) -> Any:
    biased = builder.add(builder.fptosi(whole, _WORDS), _WORDS(127))
    return builder.bitcast(builder.shl(biased, _WORDS(23)), _SINGLES.vector)


broadcast = _unary(_FLOATS, _FLOATS, lambda _, a: a)
sqrt = _of_either_precision("sqrt")
floor = _of_either_precision("floor")
absolute = _of_either_precision("fabs")
negated = _unary(_MASK, _MASK, _B.not_)
bits_of = _unary(_BITS, _FLOATS, lambda builder, a: builder.bitcast(a, _BITS.vector))
from_bits = _unary(_FLOATS, _BITS, lambda builder, a: builder.bitcast(a, _FLOATS.vector))
single = _unary(_SINGLES, _FLOATS, lambda builder, a: builder.fptrunc(a, _SINGLES.vector))
double = _unary(_FLOATS, _SINGLES, lambda builder, a: builder.fpext(a, _FLOATS.vector))
# The upper 32 bits, read as a whole number with a sign.
signed_top = _unary(_SINGLES, _BITS, _signed_top)
# For whole numbers from -126 to 127 only.
power_of_two = _unary(_SINGLES, _SINGLES, _power_of_two)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c, in one instruction where the processor has it."""
    return _lanewise(_FLOATS, _builtin("fmuladd"), (a, b, c), (_FLOATS,) * 3)


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    kind = _precision(a, b)
    return _lanewise(kind, _B.select, (mask, a, b), (_MASK, kind, kind))


@intrinsic
def lane_numbers(_: Any) -> Any:
    return _FLOATS(), lambda *_: _FLOATS.vector([float(i) for i in range(WIDTH)])


def _of_mask(result: Any, emit: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        flags = builder.bitcast(values[0], ir.IntType(WIDTH))
        return emit(builder, builder.zext(flags, ir.IntType(64)))

    return intrinsic(lambda _, mask: (result(mask), generate))


any_of = _of_mask(types.boolean, lambda builder, x: builder.icmp_unsigned("!=", x, x.type(0)))
popcount = _of_mask(types.int64, _B.ctpop)


def _address(context: Any, builder: Any, signature: Any, values: Any, kind: _PackType) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    offset = context.cast(builder, values[1], signature.args[1], types.int64)
    return builder.bitcast(builder.gep(data, [offset]), kind.vector.as_pointer())


def _loader(kind: _PackType) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, kind)
        return builder.load(address, align=8, typ=kind.vector)

    return intrinsic(lambda _, array, offset: (kind(array, offset), generate))


# The pack at a flat offset of a contiguous array of doubles. Bounds are not checked.
load, load_singles = _loader(_FLOATS), _loader(_SINGLES)


@intrinsic
def store(_: Any, array: Any, offset: Any, pack: Any) -> Any:
    """Stores a pack for `load`, or for `load_singles` in the first half of that room."""
    kind = _precision(pack)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value = _as_pack(context, builder, values[2], signature.args[2], kind)
        builder.store(value, _address(context, builder, signature, values, kind), align=8)
        return context.get_dummy_value()

    return types.none(array, offset, pack), generate


def _compress_eight(builder: Any, lanes: Any, flags: Any) -> Any:
    return _call(builder, "llvm.x86.avx512.mask.compress.v8f64", lanes.type, lanes, lanes, flags)


def _compress_four(builder: Any, lanes: Any, flags: Any) -> Any:
    """AVX2 moves halves of numbers, in an order that is looked up for each of the 16 masks."""
    halves, orders = ir.VectorType(_INDEX, 8), []
    for mask in range(16):
        chosen = [half for half in range(8) if mask >> half // 2 & 1]
        orders.append(halves(chosen + [0] * (8 - len(chosen))))
    name, table = "compressing_orders", ir.ArrayType(halves, 16)(orders)
    table = builder.module.globals.get(name) or cgutils.global_constant(builder, name, table)
    row = builder.zext(builder.bitcast(flags, ir.IntType(4)), _INDEX)
    order = builder.load(builder.gep(table, [_INDEX(0), row]))
    moved = _call(builder, "llvm.x86.avx2.permd", halves, builder.bitcast(lanes, halves), order)
    return builder.bitcast(moved, lanes.type)


@intrinsic
def compress_store(_: Any, array: Any, offset: Any, mask: Any, pack: Any) -> Any:
    """Stores the chosen lanes side by side. The rest of a pack's room may be overwritten."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, _FLOATS)
        address = builder.bitcast(address, ir.DoubleType().as_pointer())
        chosen, lanes = values[2:]
        if "+avx2" not in _FEATURES:
            name = f"llvm.masked.compressstore.v{WIDTH}f64"
            _call(builder, name, ir.VoidType(), lanes, address, chosen)
            return context.get_dummy_value()
        # The portable form above is a branch for each lane, or a compress that is slow on AMD.
        size, compress = (8, _compress_eight) if "+avx512f" in _FEATURES else (4, _compress_four)
        for first in range(0, WIDTH, size):
            order = ir.VectorType(_INDEX, size)(list(range(first, first + size)))
            part, flags = (builder.shuffle_vector(x, x, order) for x in (lanes, chosen))
            packed = compress(builder, part, flags)
            builder.store(packed, builder.bitcast(address, part.type.as_pointer()), align=8)
            count = builder.ctpop(builder.bitcast(flags, ir.IntType(size)))
            address = builder.gep(address, [builder.zext(count, ir.IntType(64))])
        return context.get_dummy_value()

    return types.none(array, offset, mask, pack), generate
