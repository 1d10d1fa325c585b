"""The user's training script as the source of a model, for a worker, a verifier or an audit.

An executor runs the script up to its `protect`, takes the module from there, and never returns into
the script. Its arguments come from that machine's own command line, never from a main node.
"""

import importlib
import os
import runpy
import sys
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from ..errors import InputError
from ..host import gpus
from ..host.child import stay
from ..host.plugins import is_script
from ..text import describe, printable
from ..transport.invitations import VARIABLE
from .definitions import TorchModel
from .provenance import Source, read_source

_AS_A_WORKER = "BGC_IS_WORKER"
"""It is in the environment, so that the script's own subprocesses see it."""
_is_running = False
_reached: TorchModel | None = None


class Script(str):
    """The path of a script, with its arguments."""

    arguments: Sequence[str] = ()


def with_arguments(model: Any, arguments: Sequence[str] | None) -> Any:
    """The model as a `Script`, if it names one."""
    if not is_script(model):
        if arguments:
            raise InputError("arguments are for a script. Name one, as in --model train.py.")
        return model
    if isinstance(arguments, str):
        raise InputError("give the script's arguments as a list, such as ['--size', '8'].")
    script = Script(Path(model).expanduser().absolute())
    script.arguments = list(map(str, arguments or getattr(model, "arguments", ())))
    return script


def is_worker() -> bool:
    """Whether your script is running as a worker, or for `bgc verify` or `bgc audit`.

    Such a run ends at `protect`, and needs only the model. Use this to skip the rest, such as
    loading data or starting a logger.

    Examples:
        >>> data = None if bgc_async.is_worker() else [1, 2, 3]
        >>> data
        [1, 2, 3]
    """
    return bool(os.environ.get(_AS_A_WORKER) or os.environ.get(VARIABLE))


def refuse_as_a_worker() -> None:
    if _is_running:
        raise InputError(
            "a worker takes its model from protect(), and starts no run of its own. For train() "
            "or open_cluster(), name a function that builds the model, as FILE.py:FACTORY."
        )


def _main_script() -> str | None:
    path = str(getattr(sys.modules["__main__"], "__file__", ""))
    return path if is_script(path) and "-packages" not in path else None


def _variables(model: TorchModel) -> str:
    return str(importlib.import_module(".pytorch.variables", __package__).digest(model))


def own_source(model: TorchModel) -> Source | None:
    """At the main node: what a worker that runs the same script will sign for."""
    with suppress(InputError):
        if path := _main_script():
            return replace(read_source(path), variables=_variables(model))
    return None


def hand_over(model: TorchModel, prepared: Callable[[], TorchModel] | None = None) -> None:
    """The script has reached `protect`. On a worker, this never returns."""
    global _reached
    if _is_running:
        variables, _reached = _variables(model), prepared() if prepared else model
        sys.stdout.flush()
        stay(variables)
    if os.environ.get(VARIABLE):
        _join()


def _join() -> NoReturn:
    """Each run gets the script afresh, in an executor, so this process has no use for its model."""
    if not (path := _main_script()):
        raise InputError(f"{VARIABLE} is set, but a worker needs a script. Run `python FILE.py`.")
    sys.stdout.flush()
    command = "-m", "bgc_async", "join", "--model", path, "--", *sys.argv[1:]
    os.execv(sys.executable, [sys.executable, *command])


def reached() -> TorchModel:
    assert _reached
    return _reached


def run(script: str, seat: int) -> NoReturn:
    """In a child. Its call returns the digest of the script's variables."""
    global _is_running
    if gpus.driver_files():
        importlib.import_module(".pytorch.device", __package__).see_one_gpu(seat)
    _is_running, os.environ[_AS_A_WORKER], name = True, "1", printable(Path(script).name)
    sys.argv = [str(script), *getattr(script, "arguments", ())]
    sys.path.insert(0, str(Path(script).parent))
    try:
        runpy.run_path(str(script), run_name="__main__")
    except SystemExit as error:
        if error.code:
            raise InputError(
                f"{name} exited with {printable(error.code)} before it reached protect(). If it "
                "needs arguments, give them after `--`."
            ) from None
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [one for one in frames if one.filename == script]
        where = f" in line {own[-1].lineno} ({printable(own[-1].line, 100)})" if own else ""
        raise InputError(
            f"{name} raised {describe(error)}{where}, before it reached protect(). If a worker "
            "does not need that part, put it under `if not bgc_async.is_worker():`."
        ) from None
    raise InputError(
        f"{name} ended without reaching protect(), protect_trainer() or Protect. Give it the "
        "arguments with which it trains, after `--`, or name a factory as FILE.py:FACTORY."
    )
