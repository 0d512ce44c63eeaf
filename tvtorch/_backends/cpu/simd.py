"""Explicit SIMD for Numba, which will not vectorise an FFT's butterflies by itself.

A function under `simd` is run once, at compile time, on symbolic arguments. Its arithmetic emits
LLVM instructions on vectors of `LANES` numbers, which LLVM fits to the machine's registers.
Ordinary Python loops in it are unrolled; `count` and `cases` make loops and branches that remain.

Under `wide_simd`, a vector has `WIDE` numbers, which depends on the processor. That suits sums of
products, which never move a number from one lane to another, and so give the same on every one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from llvmlite import ir
from numba import config, types
from numba.core import cgutils
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic

LANES = 8
# Numba's cache of machine code is kept by these same features.
_FEATURES = get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
WIDE = 16 if "+avx512f" in _FEATURES else LANES


@dataclass
class Value:
    """An index, or a vector of real numbers."""

    builder: Any
    llvm: Any

    @property
    def _is_index(self) -> bool:
        return isinstance(self.llvm.type, ir.IntType)

    def _like(self, other: Value | float) -> Any:
        return other.llvm if isinstance(other, Value) else ir.Constant(self.llvm.type, other)

    def constant(self, number: float) -> Value:
        """A number of this value's kind."""
        return Value(self.builder, self._like(number))

    def _apply(self, name: str, other: Value | float) -> Value:
        if self._is_index:
            return Value(self.builder, getattr(self.builder, name)(self.llvm, self._like(other)))
        emit = getattr(self.builder, "f" + name)
        return Value(self.builder, emit(self.llvm, self._like(other), flags=("contract",)))

    def __add__(self, other: Value | float) -> Value:
        return self._apply("add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._apply("sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self._apply("mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._apply("div", other)

    def __rtruediv__(self, other: float) -> Value:
        return Value(self.builder, self._like(other)) / self

    def __floordiv__(self, other: Value | int) -> Value:
        return self._apply("sdiv", other)

    def __rshift__(self, bits: int) -> Value:
        return self._apply("ashr", bits)

    def less(self, other: Value, then: Value, otherwise: Value | float) -> Value:
        """``then if self < other else otherwise``, in each lane."""
        compare = self.builder.icmp_signed if self._is_index else self.builder.fcmp_ordered
        test = compare("<", self.llvm, other.llvm)
        return Value(self.builder, self.builder.select(test, then.llvm, then._like(otherwise)))

    def minimum(self, other: Value) -> Value:
        return self.less(other, self, other)

    def maximum(self, other: Value) -> Value:
        return other.less(self, self, other)

    def sqrt(self) -> Value:
        kind = self.llvm.type
        name = f"llvm.sqrt.v{kind.count}{kind.element.intrinsic_name}"
        root = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(kind, [kind]), name
        )
        return Value(self.builder, self.builder.call(root, [self.llvm]))

    def without_first(self, lanes: Value) -> Value:
        """0 in this many first lanes."""
        kind = self.llvm.type
        limit = _value(self.builder, self.builder.sitofp(lanes.llvm, kind.element), kind.count)
        numbers = Value(self.builder, ir.Constant(kind, [i + 0.5 for i in range(kind.count)]))
        return limit.less(numbers, self, 0)

    def __neg__(self) -> Value:
        return Value(self.builder, self.builder.fneg(self.llvm))

    def shuffle(self, other: Value, picks: Sequence[int]) -> Value:
        """Pick lanes from this vector followed by the other."""
        mask = ir.Constant(ir.VectorType(ir.IntType(32), len(picks)), list(picks))
        return Value(self.builder, self.builder.shuffle_vector(self.llvm, other.llvm, mask))


@dataclass
class Complex:
    """`LANES` complex numbers."""

    real: Value
    imag: Value

    def __add__(self, other: Complex) -> Complex:
        return Complex(self.real + other.real, self.imag + other.imag)

    def __sub__(self, other: Complex) -> Complex:
        return Complex(self.real - other.real, self.imag - other.imag)

    def __mul__(self, other: Complex | complex | Value) -> Complex:
        if not isinstance(other, Complex | complex):
            return Complex(self.real * other, self.imag * other)
        if other == 1j:
            return Complex(-self.imag, self.real)
        if other == -1j:
            return Complex(self.imag, -self.real)
        return Complex(
            self.real * other.real - self.imag * other.imag,
            self.real * other.imag + self.imag * other.real,
        )

    def conj(self) -> Complex:
        return Complex(self.real, -self.imag)


@dataclass
class Memory:
    """A contiguous array, read as flat.

    `load` and `store` count in numbers. Square brackets count in `Complex` slots, each of which
    holds `LANES` real parts and then `LANES` imaginary parts.
    """

    builder: Any
    pointer: Any
    element: Any
    lanes: int

    def _address(self, offset: Value, kind: Any) -> Any:
        return self.builder.bitcast(
            self.builder.gep(self.pointer, [offset.llvm]), kind.as_pointer()
        )

    def load(self, offset: Value) -> Value:
        address = self._address(offset, ir.VectorType(self.element, self.lanes))
        return Value(self.builder, self.builder.load(address, align=4))

    def store(self, offset: Value, value: Value) -> None:
        self.builder.store(value.llvm, self._address(offset, value.llvm.type), align=4)

    def item(self, offset: Value) -> Value:
        """An index from an integer array, or one real number in every lane."""
        scalar = self.builder.load(self._address(offset, self.element))
        return _value(self.builder, scalar, self.lanes)

    def prefetch(self, offset: Value) -> None:
        """Ask for the cache line at this place, which need not exist."""
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        hint = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        self.builder.call(hint, [self._address(offset, ir.IntType(8)), *map(number, (0, 3, 1))])

    def constant(self, number: float) -> Value:
        """A number of this array's type, in every lane."""
        return _value(self.builder, ir.Constant(self.element, number), self.lanes)

    def __getitem__(self, slot: Value) -> Complex:
        return Complex(self.load(slot * (2 * LANES)), self.load(slot * (2 * LANES) + LANES))

    def __setitem__(self, slot: Value, value: Complex) -> None:
        self.store(slot * (2 * LANES), value.real)
        self.store(slot * (2 * LANES) + LANES, value.imag)


class Total:
    """A sum that outlasts a `count` loop, and stays in a register."""

    def __init__(self, start: Value) -> None:
        self.builder = start.builder
        self.place = cgutils.alloca_once_value(self.builder, start.llvm)

    @property
    def value(self) -> Value:
        return Value(self.builder, self.builder.load(self.place))

    def add(self, term: Value) -> None:
        self.builder.store((self.value + term).llvm, self.place)


def count(stop: Value) -> Iterator[Value]:
    """``range(stop)``, at run time."""
    with cgutils.for_range(stop.builder, stop.llvm) as loop:
        yield Value(stop.builder, loop.index)


def vectors(width: Value) -> Iterator[tuple[Value, Value]]:
    """Each vector's start in a row, and how many lanes it repeats: the last ends with the row."""
    for k in count((width + (LANES - 1)) // LANES):
        j = (k * LANES).minimum(width - LANES)
        yield j, k * LANES - j


def leading_vectors(width: Value) -> Iterator[Value]:
    """The starts of all `vectors` but the last, which take less arithmetic."""
    for k in count((width - 1) // LANES):
        yield k * LANES


def cases(index: Value, options: Iterable[int]) -> Iterator[int]:
    """Compile the loop's body for each option, and run the one that equals the index."""
    for option in options:
        is_option = index.builder.icmp_signed("==", index.llvm, index.llvm.type(option))
        with index.builder.if_then(is_option):
            yield option


def transposed(rows: Sequence[Value]) -> list[Value]:
    """Transpose a square of 8 by 8 numbers, in three rounds that are each one cheap instruction."""
    square = list(rows)
    for distance, low, high in (
        (1, (0, 8, 1, 9, 4, 12, 5, 13), (2, 10, 3, 11, 6, 14, 7, 15)),
        (2, (0, 1, 8, 9, 4, 5, 12, 13), (2, 3, 10, 11, 6, 7, 14, 15)),
        (4, (0, 1, 2, 3, 8, 9, 10, 11), (4, 5, 6, 7, 12, 13, 14, 15)),
    ):
        for i in range(LANES):
            if not i & distance:
                a, b = square[i], square[i + distance]
                square[i], square[i + distance] = a.shuffle(b, low), a.shuffle(b, high)
    return [square[i] for i in (0, 2, 1, 3, 4, 6, 5, 7)]


def simd(function: Callable[..., None], lanes: int = LANES) -> Callable[..., None]:
    """Make a function of `Memory` and `Value` callable from Numba, with arrays and numbers."""

    def declare(_: Any, *kinds: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
            def symbol(kind: Any, llvm: Any) -> Memory | Value:
                if not isinstance(kind, types.Array):
                    return _value(builder, llvm, lanes)
                data = context.make_array(kind)(context, builder, llvm).data
                return Memory(builder, data, context.get_data_type(kind.dtype), lanes)

            function(*map(symbol, signature.args[0], cgutils.unpack_tuple(builder, packed[0])))
            return context.get_dummy_value()

        return types.void(types.StarArgTuple.from_types(kinds)), generate

    return intrinsic(declare)


def wide_simd(function: Callable[..., None]) -> Callable[..., None]:
    return simd(function, WIDE)


def _value(builder: Any, scalar: Any, lanes: int) -> Value:
    if isinstance(scalar.type, ir.IntType):
        return Value(builder, scalar)
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), None)
    first = Value(builder, builder.insert_element(empty, scalar, ir.IntType(32)(0)))
    return first.shuffle(first, [0] * lanes)
