"""Eight complex numbers at a time, as one value inside compiled kernels.

Spectra are often too short for the compiler's own vectoriser. Kernels therefore keep them *packed*, as
(..., block, 2, 8) float32 with real parts before imaginary ones, and real spectra as (..., block, 8).
An index tuple names one block. The code is LLVM's portable vector code, so it runs on any processor.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

from kalcal_cli.arrays import Array
from kalcal_cli.jit import kernel

WIDTH = 8
_HALF = ir.VectorType(ir.FloatType(), WIDTH)
_FAST = ("contract", "reassoc", "nsz")


@kernel
def _pack(values: Array, packed: Array) -> None:
    """(row, chan x part) -> (row, block x part x 8), for one part or two."""
    width, one, parts = np.uint64(WIDTH), np.uint64(1), np.uint64(packed.shape[2] // WIDTH)
    whole, rest = divmod(np.uint64(values.shape[1]) // parts, width)
    for row in range(len(values)):
        for block in range(whole):
            first = block * width * parts
            if parts == one:
                for k in range(width):
                    packed[row, block, k] = values[row, first + k]
            else:
                for k in range(width):
                    packed[row, block, k] = values[row, first + k + k]
                    packed[row, block, width + k] = values[row, first + k + k + one]
        if rest:
            for part in range(parts):
                for k in range(width):
                    at = (whole * width + k) * parts + part
                    packed[row, whole, part * width + k] = values[row, at] if k < rest else np.float32(0)


def pack(spectra: Array) -> Array:
    """(..., chan), real or complex -> packed, and padded with zeros."""
    *lead, count = spectra.shape
    parts, rows, blocks = 1 + np.iscomplexobj(spectra), math.prod(lead), -(-count // WIDTH)
    values = np.ascontiguousarray(spectra, np.complex64 if parts == 2 else np.float32).view(np.float32)
    packed = np.empty((rows, blocks, parts * WIDTH), np.float32)
    _pack(values.reshape(rows, count * parts), packed)
    return packed.reshape(*lead, blocks, *[2] * (parts - 1), WIDTH)


def aligned_zeros(shape: tuple[int, ...], dtype: Any) -> Array:
    """Zeros that begin on a cache line, so that no block straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 64, np.uint8)
    return raw[-raw.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def unpack_real(packed: Array, count: int) -> Array:
    """(..., block, 8) -> (..., chan)."""
    return packed.reshape(*packed.shape[:-2], packed.shape[-2] * WIDTH)[..., :count]


def unpack(packed: Array, count: int) -> Array:
    """(..., block, 2, 8) -> (..., chan) complex64."""
    spectra = np.empty((*packed.shape[:-2], WIDTH), np.complex64)
    spectra.real, spectra.imag = packed[..., 0, :], packed[..., 1, :]
    return unpack_real(spectra, count)


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _Lanes()


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.ArrayType(_HALF, 2))


def _halves(builder: Any, value: Any) -> list[Any]:
    return [builder.extract_value(value, half) for half in range(2)]


def _addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Pointers to the halves of one block: one for a real array, two for a complex one."""
    kind, index_kind = signature.args[:2]
    array = context.make_array(kind)(context, builder, arguments[0])
    index = [
        context.cast(builder, item, item_kind, types.intp)
        for item, item_kind in zip(cgutils.unpack_tuple(builder, arguments[1]), index_kind, strict=True)
    ]
    inner = kind.ndim - len(index)
    index += [context.get_constant(types.intp, 0)] * inner
    first = cgutils.get_item_pointer(context, builder, kind, array, index)
    vector = ir.VectorType(context.get_value_type(kind.dtype), WIDTH).as_pointer()
    offsets = [context.get_constant(types.intp, half * WIDTH) for half in range(inner)]
    return [builder.bitcast(builder.gep(first, [offset]), vector) for offset in offsets]


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """One block. That of a real array fills both halves, as `scale` wants."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        halves = [builder.load(at, align=4) for at in _addresses(context, builder, signature, arguments)]
        return cgutils.pack_array(builder, [halves[0], halves[-1]])

    return _LANES(array, index), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Writes one block, of which a real array takes the first half. The array may be float64."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _addresses(context, builder, signature, arguments)
        for at, half in zip(addresses, _halves(builder, arguments[2]), strict=False):
            if array.dtype == types.float64:
                half = builder.fpext(half, ir.VectorType(ir.DoubleType(), WIDTH))
            builder.store(half, at, align=4)

    return types.none(array, index, value), generate


@intrinsic
def splat(_: Any, real: Any, imaginary: Any) -> Any:
    """One complex number in all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None)
        firsts = [builder.insert_element(ir.Constant(_HALF, None), a, ir.IntType(32)(0)) for a in arguments]
        return cgutils.pack_array(builder, [builder.shuffle_vector(v, v, everywhere) for v in firsts])

    return _LANES(types.float32, types.float32), generate


def _lane_sum(builder: Any, vector: Any) -> Any:
    for stride in (4, 2, 1):
        swap = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), [i ^ stride for i in range(WIDTH)])
        vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, swap))
    return builder.extract_element(vector, ir.IntType(32)(0))


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The complex sum of all lanes."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        sums = [_lane_sum(builder, half) for half in _halves(builder, arguments[0])]
        return cgutils.pack_struct(builder, [builder.fpext(one, ir.DoubleType()) for one in sums])

    return types.complex128(value), generate


@intrinsic
def four_dots(_: Any, array: Any, row: Any, first: Any, start: Any, stop: Any) -> Any:
    """The dot products of one row of a packed float64 array with four from `first` on, over some blocks."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(array)(context, builder, arguments[0])
        index, wide = context.get_value_type(types.intp), ir.VectorType(ir.DoubleType(), WIDTH)
        length = builder.udiv(cgutils.unpack_tuple(builder, table.strides)[0], index(8 * WIDTH))
        vectors = builder.bitcast(table.data, wide.as_pointer())
        rows = [arguments[1], *(builder.add(arguments[2], index(k)) for k in range(4))]
        own, *others = (builder.gep(vectors, [builder.mul(one, length)]) for one in rows)
        sums = [cgutils.alloca_once_value(builder, ir.Constant(wide, None)) for _ in others]
        begin, end = (builder.mul(block, index(2)) for block in arguments[3:])
        with cgutils.for_range(builder, end, start=begin) as loop:
            left = builder.load(builder.gep(own, [loop.index]), align=8)
            for other, at in zip(others, sums, strict=True):
                term = builder.fmul(
                    left, builder.load(builder.gep(other, [loop.index]), align=8), flags=_FAST
                )
                builder.store(builder.fadd(builder.load(at), term, flags=_FAST), at)
        return cgutils.pack_array(builder, [_lane_sum(builder, builder.load(at)) for at in sums])

    return types.UniTuple(types.float64, 4)(array, *[types.intp] * 4), generate


@intrinsic
def mix_rows(_: Any, out: Any, row: Any, keep: Any, source: Any, rows: Any, weights: Any, count: Any) -> Any:
    """out[row] = keep x out[row] + weights[:count] @ source[rows[:count]], in float64.

    Both tables are C-ordered, and as wide as a multiple of 2 x WIDTH.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        index, wide = context.get_value_type(types.intp), ir.VectorType(ir.DoubleType(), 2 * WIDTH)
        target, table, chosen, factors = (
            context.make_array(signature.args[k])(context, builder, arguments[k]) for k in (0, 3, 4, 5)
        )
        length = builder.udiv(cgutils.unpack_tuple(builder, table.shape)[1], index(2 * WIDTH))

        def address(array: Any, line: Any, piece: Any) -> Any:
            vectors = builder.bitcast(array.data, wide.as_pointer())
            return builder.gep(vectors, [builder.add(builder.mul(line, length), piece)])

        def times(factor: Any, at: Any) -> Any:
            first = builder.insert_element(ir.Constant(wide, None), factor, ir.IntType(32)(0))
            everywhere = ir.Constant(ir.VectorType(ir.IntType(32), 2 * WIDTH), None)
            return builder.fmul(
                builder.shuffle_vector(first, first, everywhere), builder.load(at, align=8), flags=_FAST
            )

        running = cgutils.alloca_once(builder, wide)
        with cgutils.for_range(builder, length) as piece:
            own = address(target, arguments[1], piece.index)
            builder.store(ir.Constant(wide, None), running)
            with builder.if_then(arguments[2]):
                builder.store(builder.load(own, align=8), running)
            with cgutils.for_range(builder, arguments[6]) as k:
                line, factor = (builder.load(builder.gep(one.data, [k.index])) for one in (chosen, factors))
                term = times(factor, address(table, line, piece.index))
                builder.store(builder.fadd(builder.load(running), term, flags=_FAST), running)
            builder.store(builder.load(running), own, align=8)

    return types.none(out, types.intp, types.boolean, source, rows, weights, types.intp), generate


def _binary(rule: Callable[..., Any]) -> Any:
    """An operation on two values, from a rule on their halves a + ib and c + id."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            halves = _halves(builder, arguments[0]) + _halves(builder, arguments[1])
            return cgutils.pack_array(builder, list(rule(_Arithmetic(builder), *halves)))

        return _LANES(left, right), generate

    return operation


class _Arithmetic:
    """Short names for instructions on halves."""

    def __init__(self, builder: Any) -> None:
        self.add, self.sub, self.mul, self.div = (
            (lambda a, b, make=make: make(a, b, flags=_FAST))
            for make in (builder.fadd, builder.fsub, builder.fmul, builder.fdiv)
        )
        self.min = lambda a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b)
        root = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_HALF, [_HALF]), "llvm.sqrt.v8f32"
        )
        self.root = lambda a: builder.call(root, [a])


# Complex products.
_times = _binary(lambda f, a, b, c, d: (f.sub(f.mul(a, c), f.mul(b, d)), f.add(f.mul(b, c), f.mul(a, d))))
times_conj = _binary(lambda f, a, b, c, d: (f.add(f.mul(a, c), f.mul(b, d)), f.sub(f.mul(b, c), f.mul(a, d))))
inner = _binary(lambda f, a, b, c, d: [f.add(f.mul(a, c), f.mul(b, d))] * 2)  # Re(x conj y), in both halves
# Half by half.
scale = _binary(lambda f, a, b, c, d: (f.mul(a, c), f.mul(b, d)))
scale_by_root = _binary(lambda f, a, b, c, d: (f.mul(a, f.root(c)), f.mul(b, f.root(c))))
ratio = _binary(lambda f, a, b, c, d: (f.div(a, c), f.div(b, d)))
least = _binary(lambda f, a, b, c, d: (f.min(a, c), f.min(b, d)))
_plus = _binary(lambda f, a, b, c, d: (f.add(a, c), f.add(b, d)))
_minus = _binary(lambda f, a, b, c, d: (f.sub(a, c), f.sub(b, d)))


def _install(operation: Any, *symbols: Any) -> None:
    def typed(left: Any, right: Any) -> Any:
        return (lambda left, right: operation(left, right)) if left == right == _LANES else None

    for symbol in symbols:
        overload(symbol)(_unannotated(typed))


def _unannotated(function: Any) -> Any:
    """Numba compares an overload's signature with its implementation's, annotations and all."""
    function.__annotations__ = {}
    return function


_install(_times, operator.mul)
_install(_plus, operator.add, operator.iadd)
_install(_minus, operator.sub)
