"""Counting and finding the set bits of a 64-bit word, with the processor's own instructions.

Each function has a plain Python body, which runs when nothing is compiled, and a lowering to LLVM.
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import lower_builtin

from cdn_core.compiled.column import typed

_WORD = ir.IntType(64)


def count_bits(word: Any) -> int:
    return int(word).bit_count()


def lowest_bit(word: Any) -> int:
    """Return the position of the lowest set bit. The word must not be zero."""
    return (int(word) & -int(word)).bit_length() - 1


def nth_bit(word: Any, n: int) -> int:
    """Return the position of the set bit that has `n` set bits below it. That bit must exist."""
    rest = int(word)
    for _ in range(n):
        rest &= rest - 1
    return lowest_bit(rest)


def _lowest_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.cttz(arguments[0], cgutils.true_bit)


def _nth_bit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    word, n = arguments
    if "+bmi2" in context.codegen().magic_tuple()[2]:
        shape = ir.FunctionType(_WORD, [_WORD, _WORD])
        deposit = cgutils.get_or_insert_function(builder.module, shape, "llvm.x86.bmi.pdep.64")
        return builder.cttz(
            builder.call(deposit, [builder.shl(_WORD(1), n), word]), cgutils.true_bit
        )
    place = _WORD(0)
    for width in (32, 16, 8, 4, 2, 1):  # A binary search, with no branch to mispredict.
        below = builder.ctpop(builder.and_(builder.lshr(word, place), _WORD((1 << width) - 1)))
        is_above = builder.icmp_signed(">=", n, below)
        place = builder.select(is_above, builder.add(place, _WORD(width)), place)
        n = builder.select(is_above, builder.sub(n, below), n)
    return place


typed(count_bits, lambda _: (types.int64, types.uint64))
typed(lowest_bit, lambda _: (types.int64, types.uint64))
typed(nth_bit, lambda _, __: (types.int64, types.uint64, types.int64))
lower_builtin(count_bits, types.Integer)(lambda _, builder, __, words: builder.ctpop(words[0]))
lower_builtin(lowest_bit, types.Integer)(_lowest_bit)
lower_builtin(nth_bit, types.Integer, types.Integer)(_nth_bit)
