"""Standardising, with the same bits on every machine.

Only + − × ÷, square roots and rounding are used, element by element, and each has one IEEE
result. NumPy's own sums choose their order by CPU and release, so they are not used on floats.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bgc_async.samples import GRID_BITS, VALUE_LIMIT, Array

GRID = "grid"
_PIECE = 1 << 16
"""Values handled at once. This fixes the order of sums: changing it changes digests."""
_WIDE = 32


@dataclass(frozen=True, eq=False)
class Scaling:
    """(value − mean) / scale for each column, with `fill` in place of a missing value."""

    mean: Array
    scale: Array
    fill: Array
    form: str = GRID
    """GRID, or the dtype in which values pass unscaled."""

    @classmethod
    def identity(cls, fill: Array, form: str) -> "Scaling":
        return cls(np.zeros(len(fill)), np.ones(len(fill)), fill, form)

    def apply(self, values: Array, rows: Array) -> tuple[Array, int]:
        """The prepared rows, and how many of their values the form could not hold."""
        out = np.empty((len(rows), len(self.mean)), np.float32 if self.form == GRID else self.form)
        if values.dtype == np.uint8 and (levels := self._levels()) is not None:
            for where, piece in _pieces(values, rows):
                levels.take(piece, out=out[where], mode="clip")
            return out, 0
        altered = 0
        with np.errstate(over="ignore", invalid="ignore"):
            for where, piece in _pieces(values, rows):
                if piece.dtype.kind == "f":
                    piece = np.where(np.isnan(piece), self.fill, piece)
                if self.form != GRID:
                    out[where] = piece
                    lost = out[where] != piece if self.form == "int64" else np.isinf(out[where])
                    altered += int(np.count_nonzero(lost))
                    continue
                piece = piece - self.mean
                piece /= self.scale
                if max(piece.max(), -piece.min()) > VALUE_LIMIT:
                    altered += int(np.count_nonzero(np.abs(piece) > VALUE_LIMIT))
                    np.clip(piece, -VALUE_LIMIT, VALUE_LIMIT, out=piece)
                piece *= 2.0**GRID_BITS
                np.rint(piece, out=piece)
                piece *= 2.0**-GRID_BITS
                out[where] = piece + 0.0  # Turns −0 into 0.
        return out, altered

    def _levels(self) -> Array | None:
        """What each byte becomes, if that is the same in every column and nothing is clipped."""
        if np.ptp(self.mean) or np.ptp(self.scale):
            return None
        first = Scaling(self.mean[:1], self.scale[:1], self.fill[:1], self.form)
        levels, altered = first.apply(np.arange(256)[:, None], np.arange(256))
        return None if altered else levels[:, 0]


@dataclass(frozen=True, eq=False)
class Moments:
    """Statistics of each column over the training rows, without its missing values."""

    low: Array
    high: Array
    mean: Array
    deviation: Array

    @classmethod
    def of(cls, values: Array, rows: Array) -> "Moments":
        width = values.shape[1]
        low, high, count = np.full(width, np.nan), np.full(width, np.nan), np.full(width, len(rows))
        for _, piece in _pieces(values, rows):
            low, high = np.fmin(low, np.fmin.reduce(piece)), np.fmax(high, np.fmax.reduce(piece))
            if piece.dtype.kind == "f":
                count -= np.isnan(piece).sum(axis=0)
        low, high = np.nan_to_num(low) + 0.0, np.nan_to_num(high) + 0.0
        # A power of two brings each column near 1, so squares neither overflow nor vanish.
        shrink = np.ldexp(1.0, -np.frexp(np.maximum(-low, high))[1].clip(-1000, 1000))
        gaps = bool((count < len(rows)).any())

        def average(centre: Array | None) -> Array:
            total = np.zeros(width)
            for _, piece in _pieces(values, rows):
                terms = piece * shrink
                if centre is not None:
                    terms -= centre
                    terms *= terms
                total += _halving_sum(np.nan_to_num(terms, copy=False) if gaps else terms)
            total /= np.maximum(count, 1)
            return total

        mean = np.where(low == high, low * shrink, average(None))
        return cls(low, high, mean / shrink, np.sqrt(average(mean)) / shrink)

    def alike(self, columns: Array) -> bool:
        """Whether these columns look like pixels: many, from one floor, on one scale."""
        low, spans = self.low[columns], (self.high - self.low)[columns]
        return bool(
            len(spans) >= _WIDE
            and (low == low[0]).all()
            and 2 * np.count_nonzero(spans >= spans.max() / 2) >= len(spans)
            and ((spans == 0) | (spans >= spans.max() / 256)).all()
        )

    def scaling(self, numeric: Array, shared: bool) -> Scaling:
        """Standardises the `numeric` columns, each alone or all as one, and leaves the rest."""
        mean, scale = np.zeros(len(numeric)), np.ones(len(numeric))
        centre, spread = self.mean[numeric], self.deviation[numeric]
        if shared:
            pooled = math.fsum(centre / len(centre))
            spread = np.array(root_mean_square(np.append(spread, centre - pooled), len(centre)))
            centre = np.array(pooled)
        mean[numeric] = centre
        scale[numeric] = np.where(spread > 0, spread, np.maximum(np.abs(centre), 1))
        return Scaling(mean, scale, self.mean)


def root_mean_square(values: Array, count: int) -> float:
    largest = float(np.abs(values).max()) or 1.0
    small = values / largest
    return math.sqrt(math.fsum(small * small) / count) * largest


def _pieces(values: Array, rows: Array) -> Iterator[tuple[slice, Array]]:
    step = max(_PIECE // values.shape[1], 1)
    for start in range(0, len(rows), step):
        where = slice(start, start + step)
        piece = values[rows[where]]
        yield where, piece.astype(np.float64, copy=False) if piece.dtype.kind == "f" else piece


def _halving_sum(terms: Array) -> Array:
    """Column sums, by folding the lower half of the rows onto the upper. Overwrites `terms`."""
    while len(terms) > 1:
        keep = (len(terms) + 1) // 2
        terms[: len(terms) - keep] += terms[keep:]
        terms = terms[:keep]
    return terms.reshape(-1)
