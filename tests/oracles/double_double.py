"""Arithmetic with about 32 digits (Dekker 1971), for compiled code.

A number is the unevaluated sum of two floats. It travels as a complex number, high part first, so that NumPy arrays can
hold it. Only negation and `.real`, which is the nearest float, may be used on one directly.
"""

from numba import njit

# 2²⁷ + 1 splits a float into two halves whose products are exact.
_SPLITTER = 134217729.0
compiled = njit(cache=True, error_model="numpy")


@compiled
def _exact_sum(a: float, b: float) -> complex:
    total = a + b
    from_b = total - a
    return complex(total, (a - (total - from_b)) + (b - from_b))


@compiled
def _exact_product(a: float, b: float) -> complex:
    a_high, b_high = _SPLITTER * a - (_SPLITTER * a - a), _SPLITTER * b - (_SPLITTER * b - b)
    a_low, b_low, product = a - a_high, b - b_high, a * b
    return complex(product, ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low)


@compiled
def add(a: complex, b: complex) -> complex:
    high = _exact_sum(a.real, b.real)
    return _exact_sum(high.real, high.imag + (a.imag + b.imag))


@compiled
def times(a: complex, b: complex) -> complex:
    high = _exact_product(a.real, b.real)
    low = high.imag + (a.real * b.imag + a.imag * b.real)
    total = high.real + low
    return complex(total, low - (total - high.real))


@compiled
def divide(a: complex, b: complex) -> complex:
    first = a.real / b.real
    return _exact_sum(first, add(a, -times(b, complex(first))).real / b.real)


@compiled
def below(a: complex, b: complex) -> bool:
    """a < b. Either may be infinite."""
    return a.real < b.real or (a.real == b.real and a.imag < b.imag)
