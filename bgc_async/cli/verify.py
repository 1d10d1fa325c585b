"""Check a proof that a worker lied. Exits 0 only if it did."""

import argparse
import json

from ..text import printable
from .common import MODEL_HELP


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("proof", metavar="PROOF", help="a run's proofs/worker-N.npz")
    add("--key", required=True, metavar="FILE", help="the worker's .key, from its owner")
    add("--model", metavar="FILE.py[:FACTORY]", help=MODEL_HELP)
    add("--timeout", type=float, metavar="SECONDS", help="for recomputing (default: 600)")
    add("--json", action="store_true", help="print the verdict as one JSON object")


def run(arguments: argparse.Namespace) -> int:
    from ..proofs.verify import verify_proof

    options = {k: v for k, v in vars(arguments).items() if k not in ("command", "json")}
    verdict = verify_proof(**options)
    print(json.dumps(vars(verdict)) if arguments.json else printable(verdict.sentence, 2000))
    return 0 if verdict.lied else 1
