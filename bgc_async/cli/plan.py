"""Compare the cost of each redundancy before training."""

import argparse
import json
from dataclasses import asdict
from typing import TYPE_CHECKING

from ..job.settings import OPTIONS
from .common import add_option

if TYPE_CHECKING:
    from ..planning import Choice

_ROWS_WITHOUT_TOURNAMENTS = 5
_LEGEND = """
load          the part of the data that each worker computes
stragglers    late workers that cost nothing in a step without a lie
c, kappa      most local computations and tournament symbols in a run without silence
round trips   most in one step; a step without a lie takes 1"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name in ("workers", "tolerate", "leaf"):
        add_option(parser, name)
        parser.set_defaults(**{name: OPTIONS[name].default})
    add("--units", type=int, metavar="P", help="partial gradients in a step: the batch size")
    add("--dimension", type=int, metavar="D", help="coordinates of a gradient: the model's size")
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from ..planning import PARAMETER_BYTES, RESPONSE_BYTES, plan

    names = ("workers", "tolerate", "units", "dimension", "leaf")
    given = {name: getattr(arguments, name) for name in names}
    choices = plan(**given)
    if arguments.json:
        print(json.dumps({"version": 1, **given, "choices": [asdict(c) for c in choices]}))
        return 0

    shown = choices[: arguments.tolerate + _ROWS_WITHOUT_TOURNAMENTS]
    rows = [_cells(choice) for choice in shown]
    if arguments.units is None:
        # Both counts are linear in the depth of the match tree, which is 0 and 1 at these sizes.
        flat, deep = (
            plan(arguments.workers, arguments.tolerate, units, leaf=arguments.leaf)
            for units in (1, 2)
        )
        for row, base, one in zip(rows, flat, deep, strict=False):
            row["kappa"] = _linear(base.tournament_symbols, one.tournament_symbols)
            row["round trips"] = _linear(base.round_trips, one.round_trips)
    _print_table(rows)
    if len(shown) < len(choices):
        print(f"Each further u, up to {len(choices)}, adds one copy and one straggler.")
    print(_LEGEND)
    if arguments.units is None:
        print("L             log2 of the units in a step, rounded up; give --units for numbers")
    print(
        f"bytes a step  {RESPONSE_BYTES} in and {PARAMETER_BYTES} out for each worker and "
        f"coordinate{'' if arguments.dimension else '; give --dimension for numbers'}"
    )
    return 0


def _cells(choice: "Choice") -> dict[str, str]:
    cells: dict[str, int | str | None] = {
        "u": choice.redundancy,
        "replication": choice.replication,
        "load": f"{choice.load:.1%}",
        "units": choice.units_per_worker,
        "stragglers": choice.free_stragglers,
        "c": choice.local_computations,
        "kappa": choice.tournament_symbols,
        "round trips": choice.round_trips,
        "bytes a step": choice.bytes_per_step,
    }
    return {
        title: f"{cell:,}" if isinstance(cell, int) else cell or "" for title, cell in cells.items()
    }


def _linear(at_zero: int | None, at_one: int | None) -> str:
    constant, slope = at_zero or 0, (at_one or 0) - (at_zero or 0)
    if not slope:
        return str(constant)
    return f"{slope}L + {constant}" if constant else f"{slope}L"


def _print_table(rows: list[dict[str, str]]) -> None:
    columns = [[title, *(row[title] for row in rows)] for title, cell in rows[0].items() if cell]
    widths = [max(map(len, column)) for column in columns]
    for line in zip(*columns, strict=True):
        print("  ".join(cell.rjust(width) for cell, width in zip(line, widths, strict=True)))
