"""NumPy's `Philox(SeedSequence(seed))` in JAX, bit for bit, for seeds that are traced.

Philox4x64-10 is from Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3"
(2011). JAX may lack 64-bit integers, so each is a pair of 32-bit words here.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, UInt32

Word = UInt32[Array, "..."]

WORDS_PER_BLOCK = 8
"""One value of the counter gives four 64-bit numbers."""

# The constants of NumPy's SeedSequence. A hash has a first value and a factor.
_POOL_SIZE = 4
_ENTROPY_HASH = (0x43B0D7E5, 0x931E8875)
_OUTPUT_HASH = (0x8B51F9DD, 0x58F38DED)
_POOL_FACTORS = (np.uint32(0xCA01F9DD), np.uint32(0x4973F715))

# The constants of Philox4x64-10.
_ROUNDS = 10
_MULTIPLIERS = (0xD2E7470EE14C6C93, 0xCA5A826395121157)
_KEY_INCREMENTS = (0x9E3779B97F4A7C15, 0xBB67AE8584CAA73B)


class _UInt64(NamedTuple):
    low: Word
    high: Word


def _constant(value: int) -> _UInt64:
    return _UInt64(jnp.uint32(value % 2**32), jnp.uint32(value >> 32))


def _widen(word: Word) -> _UInt64:
    return _UInt64(word, jnp.zeros_like(word))


def _add(a: _UInt64, b: _UInt64) -> _UInt64:
    low = a.low + b.low
    return _UInt64(low, a.high + b.high + (low < a.low))


def _xor(a: _UInt64, b: _UInt64, c: _UInt64) -> _UInt64:
    return _UInt64(a.low ^ b.low ^ c.low, a.high ^ b.high ^ c.high)


def _multiply_add(a: Word, b: Word, addend: Word) -> _UInt64:
    """ab + addend, which cannot overflow 64 bits. Its high word comes from 16-bit halves."""
    a_low, a_high, b_low, b_high = a & 0xFFFF, a >> 16, b & 0xFFFF, b >> 16
    first = a_high * b_low + (a_low * b_low >> 16)
    second = a_low * b_high + (first & 0xFFFF)
    product = _UInt64(a * b, a_high * b_high + (first >> 16) + (second >> 16))
    return _add(product, _widen(addend))


def _multiply(a: _UInt64, b: _UInt64) -> tuple[_UInt64, _UInt64]:
    """The low and the high half of the 128-bit product, by long multiplication."""
    lowest = _multiply_add(a.low, b.low, jnp.uint32(0))
    first = _multiply_add(a.high, b.low, lowest.high)
    second = _multiply_add(a.low, b.high, first.low)
    high = _add(_multiply_add(a.high, b.high, first.high), _widen(second.high))
    return _UInt64(lowest.low, second.low), high


def _hasher(constant: int, factor: int) -> Callable[[Word], Word]:
    """A hash whose constant moves on with each use."""

    def hashed(word: Word) -> Word:
        nonlocal constant
        word = word ^ np.uint32(constant)
        constant = constant * factor % 2**32
        word = word * np.uint32(constant)
        return word ^ (word >> 16)

    return hashed


def _key_of(seed: Sequence[Word]) -> tuple[_UInt64, _UInt64]:
    """`SeedSequence(seed).generate_state(2, np.uint64)`."""
    hashed = _hasher(*_ENTROPY_HASH)

    def stirred(kept: Word, added: Word) -> Word:
        word = _POOL_FACTORS[0] * kept - _POOL_FACTORS[1] * hashed(added)
        return word ^ (word >> 16)

    padded = [*seed, *[jnp.uint32(0)] * _POOL_SIZE]
    pool = [hashed(word) for word in padded[:_POOL_SIZE]]
    for source in range(_POOL_SIZE):
        for target in range(_POOL_SIZE):
            if source != target:
                pool[target] = stirred(pool[target], pool[source])
    for word in seed[_POOL_SIZE:]:
        pool = [stirred(kept, word) for kept in pool]
    state = list(map(_hasher(*_OUTPUT_HASH), pool))
    return _UInt64(*state[:2]), _UInt64(*state[2:])


_State = tuple[tuple[_UInt64, _UInt64, _UInt64, _UInt64], tuple[_UInt64, _UInt64]]


def _round(_: Array, state: _State) -> _State:
    (x0, x1, x2, x3), (key0, key1) = state
    low0, high0 = _multiply(_constant(_MULTIPLIERS[0]), x0)
    low1, high1 = _multiply(_constant(_MULTIPLIERS[1]), x2)
    block = (_xor(high1, x1, key0), low1, _xor(high0, x3, key1), low0)
    keys = (_add(key0, _constant(_KEY_INCREMENTS[0])), _add(key1, _constant(_KEY_INCREMENTS[1])))
    return block, keys


def rows(
    seed: Sequence[ArrayLike], first: ArrayLike, count: int, blocks: int
) -> UInt32[Array, "count words"]:
    """`count` rows from row `first` < 2³² of the seed's stream, laid out `blocks` to a row."""
    offsets = jnp.arange(1, count * blocks + 1, dtype=jnp.uint32)  # NumPy counts before it draws
    counter = _multiply_add(jnp.asarray(first, jnp.uint32), jnp.uint32(blocks), offsets)
    zero = _widen(jnp.zeros_like(offsets))
    key = _key_of([jnp.asarray(word, jnp.uint32) for word in seed])
    block, _ = lax.fori_loop(0, _ROUNDS, _round, ((counter, zero, zero, zero), key))
    return jnp.stack([word for number in block for word in number], axis=1).reshape(count, -1)
