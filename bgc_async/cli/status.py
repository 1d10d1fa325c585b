"""Show a run from another terminal: its step, its loss, its workers and its bottleneck."""

import argparse
import json
from typing import Any

from ..text import counted, printable
from .common import print_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN_OR_FLEET", help="its folder")
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from ..main_node.commands import ask

    status = ask(arguments.run, "status")
    if arguments.json:
        print(json.dumps(status))
        return 0
    if "members" in status:
        print(status["state"])
        rows = [{key: printable(cell) for key, cell in one.items()} for one in status["members"]]
    else:
        steps = f"/{status['steps']}" if status["steps"] else ""
        loss = "" if status["loss"] is None else f"  loss {status['loss']}"
        doubt = f"  {status['doubt']}" if status["doubt"] else ""
        print(printable(f"{status['state']}  step {status['step']}{steps}{loss}{doubt}", 2000))
        rows = list(map(_cells, status["workers"]))
    if rows:
        print_table(rows)
    if bottleneck := status.get("bottleneck"):
        print(bottleneck["text"])
    if unused := status["invitations"]:
        print(f"{counted(unused, 'unused invitation')}. `bgc invite RUN --revoke` withdraws them.")
    return 0


def _cells(worker: dict[str, Any]) -> dict[str, str]:
    speed = worker["samples_per_second"]
    return {
        "worker": str(worker["worker"]),
        "name": printable(worker["name"] or "", 40),
        "state": worker["state"],
        "samples a second": "" if speed is None else f"{speed:,.{0 if speed >= 100 else 2}f}",
        "sent": _megabytes(worker["bytes_sent"]),
        "received": _megabytes(worker["bytes_received"]),
    }


def _megabytes(size: int | None) -> str:
    return "" if size is None else f"{size / 1e6:,.1f} MB"
