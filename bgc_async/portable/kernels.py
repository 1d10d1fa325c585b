"""Compiled loops over float32 memory, each with one fixed order of operations.

They take addresses, so whoever calls them has checked the sizes. Sums are kept in float64.
"""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .compiling import compiled, pointer_to
from .elementary import bell, exp, sigmoid, tanh

RELU, EXP, SIGMOID, TANH, GELU, GELU_TANH, SILU = range(7)
_LANES = 16
_floats = pointer_to(numba.float32)
_SLOPE, _CUBIC = 1.5957691216057308, 0.044715
"""0.5 · (1 + tanh u) is the sigmoid of 2u, and `_SLOPE` is 2 · √(2/π)."""


def _activate(kind: int, source: int, target: int, start: int, stop: int) -> None:
    x, out = _floats(source), _floats(target)
    if kind == RELU:
        for i in range(start, stop):
            out[i] = np.float32(0) if x[i] <= 0 else x[i]
    elif kind == EXP:
        for i in range(start, stop):
            out[i] = exp(np.float64(x[i]))
    elif kind == SIGMOID:
        for i in range(start, stop):
            out[i] = sigmoid(np.float64(x[i]))
    elif kind == TANH:
        for i in range(start, stop):
            out[i] = tanh(np.float64(x[i]))
    elif kind == GELU:
        for i in range(start, stop):
            out[i] = x[i] * bell(np.float64(x[i]))[0]
    elif kind == GELU_TANH:
        for i in range(start, stop):
            v = np.float64(x[i])
            out[i] = v * sigmoid(_SLOPE * (v + _CUBIC * v * v * v))
    else:
        for i in range(start, stop):
            out[i] = x[i] * sigmoid(np.float64(x[i]))


def _backpropagate(
    kind: int, upstream: int, source: int, target: int, start: int, stop: int
) -> None:
    grad, x, out = _floats(upstream), _floats(source), _floats(target)
    if kind == GELU:
        for i in range(start, stop):
            cumulative, density = bell(np.float64(x[i]))
            out[i] = grad[i] * (cumulative + x[i] * density)
    elif kind == GELU_TANH:
        for i in range(start, stop):
            v = np.float64(x[i])
            gate = sigmoid(_SLOPE * (v + _CUBIC * v * v * v))
            out[i] = grad[i] * (gate + v * gate * (1 - gate) * _SLOPE * (1 + 3 * _CUBIC * v * v))
    else:
        for i in range(start, stop):
            gate = sigmoid(np.float64(x[i]))
            out[i] = grad[i] * (gate * (1 + x[i] * (1 - gate)))


def _lane_sums_at(_context: Any, *types: Any) -> Any:
    """Σ a and Σ a · b over some runs of 16, less their centres. Lane i adds items i, i + 16, ..."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        *addresses, runs, first, second = arguments
        narrow, wide = (ir.VectorType(kind, _LANES) for kind in (ir.FloatType(), ir.DoubleType()))
        whole = ir.IntType(32)

        def spread(value: Any) -> Any:
            one = builder.insert_element(wide(None), value, whole(0))
            return builder.shuffle_vector(one, one, ir.VectorType(whole, _LANES)(None))

        def folded(vector: Any) -> Any:
            for half in (8, 4, 2, 1):
                order = ir.VectorType(whole, _LANES)([lane ^ half for lane in range(_LANES)])
                vector = builder.fadd(vector, builder.shuffle_vector(vector, vector, order))
            return builder.extract_element(vector, whole(0))

        sums = [cgutils.alloca_once_value(builder, wide(None)) for _ in range(2)]
        with cgutils.for_range(builder, runs) as loop:
            a, b = (
                builder.fsub(
                    builder.fpext(
                        builder.load(
                            builder.gep(builder.inttoptr(at, narrow.as_pointer()), [loop.index]),
                            align=4,
                        ),
                        wide,
                    ),
                    spread(centre),
                )
                for at, centre in zip(addresses, (first, second), strict=True)
            )
            for total, term in zip(sums, (a, builder.fmul(a, b)), strict=True):
                builder.store(builder.fadd(builder.load(total), term), total)
        results = [folded(builder.load(total)) for total in sums]
        return context.make_tuple(builder, signature.return_type, results)

    return numba.types.UniTuple(numba.float64, 2)(*types), generate


_lane_sums = intrinsic(lambda context, a, b, runs, c, d: _lane_sums_at(context, a, b, runs, c, d))


def _row_moments(
    left: int, right: int, width: int, centres: Any, out: Any, start: int, stop: int
) -> None:
    """Σ (a − c₀) and Σ (a − c₀)(b − c₁) for each row."""
    for row in range(start, stop):
        first, second, offset = centres[0, row], centres[1, row], 4 * row * width
        total, product = _lane_sums(left + offset, right + offset, width // _LANES, first, second)
        a, b = _floats(left + offset), _floats(right + offset)
        for i in range(width - width % _LANES, width):
            total += a[i] - first
            product += (a[i] - first) * (b[i] - second)
        out[0, row], out[1, row] = total, product


def _row_affine(
    left: int, right: int, target: int, width: int, terms: Any, start: int, stop: int
) -> None:
    """a · t₀ + (b − t₁) · t₂ + t₃ for each row, with no a if its address is 0."""
    for row in range(start, stop):
        offset = 4 * row * width
        a, b, out = _floats(left + offset), _floats(right + offset), _floats(target + offset)
        factor, centre, slope, shift = terms[0, row], terms[1, row], terms[2, row], terms[3, row]
        if left:
            for i in range(width):
                out[i] = a[i] * factor + ((b[i] - centre) * slope + shift)
        else:
            for i in range(width):
                out[i] = (b[i] - centre) * slope + shift


def _column_sums(source: int, rows: int, out: Any) -> None:
    """(outer, rows, width) to (outer, width), adding the rows in order."""
    outer, width = out.shape
    for block in range(outer):
        totals = out[block]
        for row in range(rows):
            x = _floats(source + 4 * (block * rows + row) * width)
            for i in range(width):
                totals[i] += x[i]


def _add_rows(target: int, index: Any, source: int, width: int) -> None:
    """Add row i of the source to row index[i] of the target, in order. −1 is left out."""
    for row in range(len(index)):
        if index[row] >= 0:
            out, x = _floats(target + 4 * index[row] * width), _floats(source + 4 * row * width)
            for i in range(width):
                out[i] += x[i]


activate, backpropagate = compiled(_activate), compiled(_backpropagate)
row_moments, row_affine = compiled(_row_moments), compiled(_row_affine)
column_sums, add_rows = compiled(_column_sums), compiled(_add_rows)
