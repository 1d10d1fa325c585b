"""The `bgc` command: options in, text out."""

import argparse
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

from ..errors import BgcError
from ..models.script import with_arguments
from ..options import naming_flags
from ..text import printable
from ..version import __version__

COMMANDS = (
    "train",
    "invite",
    "join",
    "dismiss",
    "status",
    "worker",
    "keygen",
    "audit",
    "verify",
    "report",
    "predict",
    "plan",
    "attacks",
)
_TAKING_A_SCRIPT = "join", "worker", "verify", "audit", "report"
INTERRUPTED = 130


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="bgc", description="Exact model training on workers that you cannot trust."
    )
    parser.add_argument("--version", action="version", version=f"bgc-async {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        module = importlib.import_module(f".{name}", __name__)
        # Without abbreviations, a later option cannot change what a script means.
        command = commands.add_parser(
            name, help=module.__doc__, description=module.__doc__, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(command=module.run)
    return parser


def _parse(words: list[str]) -> argparse.Namespace:
    """What follows `--` is for the script that --model names."""
    if not (words and words[0] in _TAKING_A_SCRIPT):
        return build_parser().parse_args(words)
    end = words.index("--") if "--" in words else len(words)
    arguments = build_parser().parse_args(words[:end])
    arguments.model = with_arguments(arguments.model, words[end + 1 :])
    return arguments


def main(argv: Sequence[str] | None = None) -> int:
    try:
        # A shell starts background jobs with SIGINT ignored, and `kill` should stop as cleanly.
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for number in (signal.SIGTERM, signal.SIGHUP):
            if signal.getsignal(number) == signal.SIG_DFL:
                signal.signal(number, lambda *_: signal.raise_signal(signal.SIGINT))
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
        with naming_flags():
            arguments = _parse(list(sys.argv[1:] if argv is None else argv))
            status: int = arguments.command(arguments)
        sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return INTERRUPTED
    except BgcError as error:
        for note in getattr(error, "__notes__", ()):
            print(printable(note, 2000), file=sys.stderr)
        return _fail(error, error.exit_code)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(error, 1)
    except MemoryError:
        return _fail("out of memory. Use less data, a smaller model or fewer workers.", 1)


def _fail(message: object, status: int) -> int:
    print(f"bgc: error: {printable(message, 20_000)}", file=sys.stderr)
    return status
