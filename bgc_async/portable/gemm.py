"""The float32 matrix product, in one order.

Each output adds its terms in ascending order with fused multiply-adds, in blocks of 256, and then
adds the blocks in ascending order. Tiles, vector width and threads decide only which outputs are
computed side by side. An operand is a table of offsets for each index, so a convolution is a
product that needs no copy of its patches.
"""

import platform
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic
from torch import Tensor

from .compiling import compiled, pointer_to
from .registry import Array
from .threads import share

_BLOCK = 256


def _has_wide_registers() -> bool:
    """As numba will compile, whose cache is kept apart for each CPU."""
    features = numba.config.CPU_FEATURES
    if features is None and platform.machine() == "x86_64":
        features = binding.get_host_cpu_features().flatten()
    return "+avx512f" in (features or "")


_LANES, _ROWS = (16, 8) if _has_wide_registers() else (8, 6)
_COLUMNS = 2 * _LANES
_DEPTH, _PANELS = 2 * _BLOCK, 256 // _COLUMNS
"""So much of the right operand is packed at a time, to stay in the second-level cache."""
_floats = pointer_to(numba.float32)


def _tile_at(_context: Any, *types: Any) -> Any:
    """One block of a tile of outputs, which is stored if it is the first and else added."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, rows, steps, depth, panel, out, out_rows, is_first = arguments
        single, whole, lane = ir.FloatType(), ir.IntType(64), ir.IntType(32)
        vector = ir.VectorType(single, _LANES)
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fma.v{_LANES}f32"
        )

        def at(address: Any, kind: Any, index: Any) -> Any:
            return builder.gep(builder.inttoptr(address, kind.as_pointer()), [index])

        def row(base: Any, table: Any, number: int) -> Any:
            return at(base, single, builder.load(at(table, whole, whole(number))))

        starts = [row(left, rows, number) for number in range(_ROWS)]
        sums = [[cgutils.alloca_once_value(builder, vector(None)) for _ in "ab"] for _ in starts]
        with cgutils.for_range(builder, depth) as loop:
            step, twice = (
                builder.load(at(steps, whole, loop.index)),
                builder.add(loop.index, loop.index),
            )
            rights = [
                builder.load(at(panel, vector, builder.add(twice, whole(half))), align=4)
                for half in (0, 1)
            ]
            for start, pair in zip(starts, sums, strict=True):
                one = builder.insert_element(
                    vector(None), builder.load(builder.gep(start, [step])), lane(0)
                )
                spread = builder.shuffle_vector(one, one, ir.VectorType(lane, _LANES)(None))
                for total, right in zip(pair, rights, strict=True):
                    builder.store(builder.call(fused, [spread, right, builder.load(total)]), total)
        with builder.if_else(is_first) as branches:
            for branch, adds in zip(branches, (False, True), strict=True):
                with branch:
                    for number, pair in enumerate(sums):
                        target = builder.bitcast(row(out, out_rows, number), vector.as_pointer())
                        for half, total in enumerate(pair):
                            place, value = builder.gep(target, [whole(half)]), builder.load(total)
                            if adds:
                                value = builder.fadd(builder.load(place, align=4), value)
                            builder.store(value, place, align=4)

    return numba.void(*[numba.int64] * 7, numba.boolean), generate


_tile = intrinsic(lambda context, a, b, c, d, e, f, g, h: _tile_at(context))


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _is_run(table: Any, start: int, count: int) -> bool:
    if start + count > len(table):
        return False
    gaps = 0
    for i in range(count):
        gaps |= table[start + i] - table[start] - i
    return gaps == 0


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _pack(source: int, steps: Any, table: Any, start: int, width: int, target: int) -> None:
    """target[k, i] = source[steps[k] + table[start + i]]. Beyond the table, anything will do."""
    out = _floats(target)
    if _is_run(table, start, width):
        for k in range(len(steps)):
            run = _floats(source + 4 * (steps[k] + table[start]))
            for i in range(width):
                out[k * width + i] = run[i]
        return
    for first in range(0, len(steps), 64):
        some = steps[first : first + 64]
        for i in range(min(width, len(table) - start)):
            column, place = (
                _floats(source + 4 * table[start + i]),
                _floats(target + 4 * (first * width + i)),
            )
            for k in range(len(some)):
                place[k * width] = column[some[k]]


def _multiply(left: Any, right: Any, out: Any) -> None:
    (a, a_batches, a_rows, a_steps), (b, b_batches, b_steps, b_columns) = left, right
    c, c_batches, c_rows, c_columns = out
    height, depth, width = len(a_rows), len(a_steps), len(b_columns)
    panel_size = min(depth, _DEPTH) * _COLUMNS
    panel_count = min(_PANELS, -(-width // _COLUMNS))
    memory = np.zeros(16 + panel_count * panel_size + _DEPTH * _ROWS + _ROWS * _COLUMNS, np.float32)
    panels = np.int64(memory.ctypes.data + 63) // 64 * 64
    scratch = panels + 4 * panel_count * panel_size
    strip, held = scratch + 4 * _ROWS * _COLUMNS, _floats(scratch)
    rows, strip_rows = np.empty(_ROWS, np.int64), np.arange(_ROWS)
    strip_steps, scratch_rows = np.arange(_DEPTH) * _ROWS, strip_rows * _COLUMNS
    is_run = np.empty(_PANELS, np.bool_)
    for batch in range(len(c_batches)):
        a_base, b_base = a + 4 * a_batches[batch], b + 4 * b_batches[batch]
        c_base = c + 4 * c_batches[batch]
        for first_column in range(0, width, _PANELS * _COLUMNS):
            count = min(_PANELS, -((first_column - width) // _COLUMNS))
            for first_step in range(0, depth, _DEPTH):
                steps = min(_DEPTH, depth - first_step)
                for panel in range(count):
                    j = first_column + panel * _COLUMNS
                    some = b_steps[first_step : first_step + steps]
                    _pack(b_base, some, b_columns, j, _COLUMNS, panels + 4 * panel * panel_size)
                    is_run[panel] = _is_run(c_columns, j, _COLUMNS)
                for i in range(0, height, _ROWS):
                    tall = min(_ROWS, height - i)
                    for r in range(_ROWS):
                        rows[r] = a_rows[i + min(r, tall - 1)]
                    source, offsets, path = a_base, rows, a_steps[first_step : first_step + steps]
                    if count > 1 and _is_run(a_rows, i, _ROWS):
                        # Read across its rows, the left operand would fight over a few cache sets.
                        _pack(a_base, path, a_rows, i, _ROWS, strip)
                        source, offsets, path = strip, strip_rows, strip_steps[:steps]
                    for panel in range(count):
                        j = first_column + panel * _COLUMNS
                        wide, is_direct = min(_COLUMNS, width - j), is_run[panel] and tall == _ROWS
                        for q in range(wide if first_step and not is_direct else 0):
                            column = _floats(c_base + 4 * c_columns[j + q])
                            for r in range(tall):
                                held[r * _COLUMNS + q] = column[c_rows[i + r]]
                        for k in range(0, steps, _BLOCK):
                            _tile(
                                source,
                                offsets.ctypes.data,
                                path.ctypes.data + 8 * k,
                                min(_BLOCK, steps - k),
                                panels + 4 * (panel * panel_size + k * _COLUMNS),
                                c_base + 4 * c_columns[j] if is_direct else scratch,
                                c_rows.ctypes.data + 8 * i
                                if is_direct
                                else scratch_rows.ctypes.data,
                                first_step + k == 0,
                            )
                        if not is_direct and _is_run(c_rows, i, _ROWS):
                            for q in range(wide):
                                column = _floats(c_base + 4 * (c_columns[j + q] + c_rows[i]))
                                for r in range(_ROWS):
                                    column[r] = held[r * _COLUMNS + q]
                        elif not is_direct:
                            for q in range(wide):
                                column = _floats(c_base + 4 * c_columns[j + q])
                                for r in range(tall):
                                    column[c_rows[i + r]] = held[r * _COLUMNS + q]
    # The compiler frees an array after its last use by name.
    memory[0] += rows[0] + strip_rows[0] + strip_steps[0] + scratch_rows[0]


_compiled = compiled(_multiply)


class Operand(NamedTuple):
    """Element (batch, row, column) is at the address plus the sum of the three offsets."""

    address: int
    batches: Array
    rows: Array
    columns: Array

    @property
    def transposed(self) -> "Operand":
        return Operand(self.address, self.batches, self.columns, self.rows)


@lru_cache(maxsize=512)
def _offsets(axes: tuple[tuple[int, int], ...]) -> Array:
    table = np.zeros(1, dtype=np.int64)
    for size, stride in axes:
        table = (table[:, None] + np.arange(size, dtype=np.int64) * stride).ravel()
    return table


def operand(tensor: Tensor, *groups: Sequence[int]) -> Operand:
    """Each of the three groups of dimensions counts as one index. The tensor must outlive it."""
    axes = list(zip(tensor.shape, tensor.stride(), strict=True))
    return Operand(tensor.data_ptr(), *(_offsets(tuple(axes[d] for d in g)) for g in groups))


def _cost(left: Operand, right: Operand, out: Operand) -> float:
    """Roughly in cycles: the tiles with their unused part, packing, and writing."""

    def per_value(table: Array) -> float:
        return 0.1 if len(table) < 2 or table[1] - table[0] == 1 else 1.0

    (height, depth), width = map(len, left[2:]), len(right.columns)
    tiles = -(-height // _ROWS) * _ROWS * -(-width // _COLUMNS)
    writes = height * width * (2 * -(-depth // _DEPTH) - 1) * per_value(out.columns)
    return tiles * depth + depth * width * per_value(right.columns) + writes


def multiply(left: Operand, right: Operand, out: Operand) -> None:
    """`out` = `left` · `right`, for each batch. The inner size is at least 1."""
    swapped = right.transposed, left.transposed, out.transposed
    if _cost(*swapped) < (cost := _cost(left, right, out)):
        left, right, out = swapped

    def by_batches(start: int, stop: int) -> None:
        _compiled(*((o.address, o.batches[start:stop], *o[2:]) for o in (left, right, out)))

    def by_rows(start: int, stop: int) -> None:
        a, c = ((*o[:2], o.rows[start:stop], o.columns) for o in (left, out))
        _compiled(a, tuple(right), c)

    def by_columns(start: int, stop: int) -> None:
        _compiled(tuple(left), *((*o[:3], o.columns[start:stop]) for o in (right, out)))

    batches, height, width = map(len, out[1:])
    if batches > 3:
        share(by_batches, batches, cost * batches)
    elif width >= 4 * _COLUMNS and 4 * width > height:
        share(by_columns, width, cost * batches, _COLUMNS)
    else:
        share(by_rows, height, cost * batches, _ROWS)
