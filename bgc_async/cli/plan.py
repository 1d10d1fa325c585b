"""Compare the cost of each redundancy and assignment before training."""

import argparse
import json
from dataclasses import asdict
from typing import TYPE_CHECKING

from ..main_node.job.settings import OPTIONS
from .common import add_option, print_table

if TYPE_CHECKING:
    from ..api.plan import Choice, Traffic

_ROWS_WITHOUT_TOURNAMENTS = 5
_LARGEST_MEASURED = 100
_LINK_OPTIONS = "redundancy", "link_speed", "uplink_speed", "step_time", "compress"
_LEGEND = """
load          the part of the data that each worker computes
stragglers    late workers that cost nothing in a step without a lie
c, kappa      most local computations and tournament symbols in a run without silence
round trips   most in one step; a step without a lie takes 1"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    for name in ("workers", "tolerate", "redundancy", "leaf", "compress"):
        add_option(parser, name)
        parser.set_defaults(**{name: OPTIONS[name].default})
    add("--units", type=int, metavar="P", help="partial gradients in a step: the batch size")
    add("--dimension", type=int, metavar="D", help="coordinates of a gradient: the model's size")
    add("--link-speed", type=float, metavar="MBIT", help="the main node's link, in Mbit/s")
    add("--uplink-speed", type=float, metavar="MBIT", help="each worker's uplink, in Mbit/s")
    add(
        "--step-time",
        type=float,
        metavar="SECONDS",
        help="of `bgc train --single`, on all the cores of one worker",
    )
    add("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from ..api.plan import PARAMETER_BYTES, RESPONSE_BYTES, plan, traffic

    names = ("workers", "tolerate", "units", "dimension", "leaf")
    given = {name: getattr(arguments, name) for name in names}
    choices = plan(**given)
    link = {name: getattr(arguments, name) for name in _LINK_OPTIONS}
    moved = traffic(arguments.workers, arguments.tolerate, dimension=arguments.dimension, **link)
    if arguments.json:
        tables = {"choices": list(map(asdict, choices)), "assignments": list(map(asdict, moved))}
        print(json.dumps({"version": 1, **given, **link, **tables}))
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
    print_table(rows)
    if len(shown) < len(choices):
        print(f"Each further u, up to {len(choices)}, adds one copy and one straggler.")
    print(_LEGEND)
    if arguments.units is None:
        print("L             log2 of the units in a step, rounded up; give --units for numbers")
    print(
        f"bytes a step  {PARAMETER_BYTES} out for each worker and {RESPONSE_BYTES} in for each "
        f"vector, a coordinate{'; cyclic' if arguments.dimension else '; give --dimension'}"
    )
    _print_traffic(moved, arguments.redundancy, arguments.compress)
    return 0


def _print_traffic(moved: list["Traffic"], redundancy: int, compress: bool) -> None:
    print(f"\nA clean step at u = {redundancy}{', with --compress' * compress}:")
    print_table(
        [
            {
                "assignment": row.assignment,
                "vectors": str(row.vectors),
                "bytes a step": f"{row.bytes_per_step:,}" if row.bytes_per_step else "",
                "a worker sends": f"{row.upload_bytes:,}" if row.upload_bytes else "",
                "on the link": f"{row.link_seconds:,.1f} s" if row.link_seconds else "",
                "H": f"{row.local_steps:,}" if row.local_steps else "",
            }
            for row in moved
        ]
    )
    if not (steps := moved[-1].local_steps):
        print("Give --dimension, --link-speed and --step-time for a suggestion of --local-steps.")
        return
    options = f"--assignment balanced --local-steps {steps}{' --compress' * compress}"
    print(f"Suggested: {options}, to keep workers 90% busy.")
    if (saving := moved[-1].saving or 0) >= 2:
        print(f"That moves 1/{saving:,.0f} of the bytes of a float32 all-reduce in every step.")
    if steps > _LARGEST_MEASURED:
        remedies = "A larger batch" if compress else "--compress, a larger batch"
        print(f"A large H costs accuracy. {remedies} or a faster link would lower it.")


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
