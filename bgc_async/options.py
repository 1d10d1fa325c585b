"""Declaring an option. Its flag, keyword, help, check and rule on resuming follow from that.

An option is a field of a dataclass, made with `option`. `main_node/job/settings.py` has those
of a run, and `data/options.py` those of its data.

Messages name an option by its flag. `naming_keywords` rewords them as they leave a Python call, so
that `--batch-size 32` becomes `batch_size=32`. A run's log keeps the flags.
"""

import dataclasses
import enum
import functools
import inspect
import math
import numbers
import os
import re
import textwrap
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar, cast

from .errors import BgcError, InputError, PluginError
from .text import listed, printable, suggest

if TYPE_CHECKING:
    from _typeshed import DataclassInstance

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_CORES = 4096
LARGEST = 2**53 - 1
_PLACEHOLDER = "    **options: Each is explained where it is declared."


class Scope(enum.Enum):
    MODEL = enum.auto()
    """It shapes the model, so it is fixed for the life of a run."""
    LENGTH = enum.auto()
    """It shapes the model only by where training ends, so a resumed run may raise it."""
    RUN = enum.auto()
    """It does not, but the log's verdicts rest on it, so it is fixed too."""
    START = enum.auto()
    """A resumed run keeps it unless it is given anew."""
    CALL = enum.auto()
    """It is never stored."""


def _as_given(flag: str, value: Any) -> object:
    return value


@dataclass(frozen=True)
class Kind:
    accepts: str
    """What a Python caller may pass, as signatures show it."""
    check: Callable[[str, Any], object] = _as_given
    """From the flag and a value to the form that is stored. Raises InputError."""
    parsing: Mapping[str, object] = dataclasses.field(default_factory=dict)
    """Keywords for argparse."""
    words: Collection[str] = ()
    """The names that it takes, by which its value is known in a message."""


@dataclass(frozen=True)
class Option:
    kind: Kind
    scope: Scope
    group: str | None
    """Its heading in `bgc train --help`, or None if only Python has it."""
    help: str
    """Its explanation, where `{}` stands for the default. `--help` shows the first sentence."""
    metavar: str | None
    default: object
    name: str = ""

    @property
    def flag(self) -> str:
        return flag(self.name)

    @property
    def explanation(self) -> str:
        return self.help.format(self.default)

    def allows(self, stored: Any, given: Any) -> bool:
        """On resuming."""
        if self.scope is Scope.LENGTH:
            return bool(given >= stored)
        return given == stored or self.scope in (Scope.START, Scope.CALL)

    def check(self, value: object) -> object:
        return self.kind.check(self.flag, value)


_DECLARED: dict[str, Option] = {}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(
    default: object,
    kind: Kind,
    scope: Scope,
    group: str | None,
    help: str,
    metavar: str | None = None,
) -> Any:
    declaration = Option(kind, scope, group, help, metavar, default)
    return dataclasses.field(default=default, metadata={"option": declaration})


def declared(*holders: "type[DataclassInstance]") -> dict[str, Option]:
    options = {
        field.name: dataclasses.replace(field.metadata["option"], name=field.name)
        for holder in holders
        for field in dataclasses.fields(holder)
    }
    _DECLARED.update(options)
    return options


def takes_options(
    options: Mapping[str, Option], hidden: Collection[str] = ()
) -> Callable[[Function], Function]:
    """Give a function that ends in `**options` each of these options as a keyword.

    They appear in its signature, and replace the placeholder in its docstring if it has one. The
    function receives only those that are not None. The `hidden` ones reach it too, so that it can
    say why it refuses them.
    """
    shown = [option for name, option in options.items() if name not in hidden]

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, _ = signature.parameters.values()
        own_names = [parameter.name for parameter in own]

        def given(keywords: Mapping[str, object]) -> dict[str, object]:
            known = [*own_names, *options]
            for name in keywords.keys() - known:
                raise InputError(f"there is no option '{printable(name)}'.{suggest(name, known)}")
            return {
                k: value for k, value in keywords.items() if value is not None or k in own_names
            }

        def call(*arguments: object, **keywords: object) -> object:
            return function(*arguments, **given(keywords))

        async def call_async(*arguments: object, **keywords: object) -> object:
            return await function(*arguments, **given(keywords))

        is_async = inspect.iscoroutinefunction(function)
        wrapper: Any = functools.wraps(function)(call_async if is_async else call)
        wrapper.__signature__ = signature.replace(parameters=[*own, *map(_parameter, shown)])
        if function.__doc__:
            wrapper.__doc__ = _with_entries(function.__doc__, shown)
        return cast(Function, wrapper)

    return decorate


def _parameter(option: Option) -> inspect.Parameter:
    annotation = f"{option.kind.accepts} | None"
    return inspect.Parameter(
        option.name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation
    )


def _with_entries(docstring: str, options: list[Option]) -> str:
    entries = (
        textwrap.fill(
            f"    {option.name}: {option.explanation}",
            width=96,
            subsequent_indent=" " * 8,
            break_on_hyphens=False,
        )
        for option in options
    )
    return inspect.cleandoc(docstring).replace(_PLACEHOLDER, "\n".join(entries))


_is_command = ContextVar("is_command", default=False)
_callers_texts = ContextVar[tuple[str, ...]]("callers_texts", default=())

_QUOTED = r"""(?<!\w)(?:'.*?'|".*?"|`.*?`)(?!\w)"""
_PATH = r"(?<!\S)/\S*[^\s.,;:](?: --\S+)+"
"""An absolute path that goes on with what looks like a flag."""
_NUMBER = r"-?\d+(?:\.\d+)?"
_ENDS = r"(?=[.,;:)]*(?:\s|$))"
_MENTION = (
    rf"(?<![^\s(])--(?P<flag>[a-z][a-z-]*)(?:(?P<gap>[ =])(?P<value>{_QUOTED}|(?!--)\S+?))?{_ENDS}"
    r"(?P<before_flag>(?= --))?"
)
_NOT_A_WORD = r"[A-Za-z]\S*[\d:,]\S*"
"""Such as `cp1252`, `mlp:64` or `a,b`, which cannot be the next word of a sentence."""


@contextmanager
def naming_flags() -> Iterator[None]:
    """For the commands, which call the same functions as a Python program."""
    token = _is_command.set(True)
    try:
        yield
    finally:
        _is_command.reset(token)


def reworded(text: str, keywords: Collection[str] = ()) -> str:
    """With the flag of each option, and of each of these keywords, written as Python takes it.

    Text in quotes or backticks stays as it is, and so do paths and the caller's own arguments.
    """
    if _is_command.get():
        return text
    kept = "|".join([*map(re.escape, _callers_texts.get()), _QUOTED, _PATH])
    return re.sub(f"{kept}|{_MENTION}", functools.partial(_as_keyword, keywords), text)


def _as_keyword(keywords: Collection[str], mention: re.Match[str]) -> str:
    if not mention["flag"]:
        return mention[0]
    name = mention["flag"].removeprefix("no-").replace("-", "_")
    if name not in _DECLARED and name not in keywords:
        return mention[0]
    kind = _DECLARED[name].kind if name in _DECLARED else TEXT
    value, comma = mention["value"] or "", "" if mention["before_flag"] is None else ","
    rest = (mention["gap"] or "") + value
    if kind.accepts == "bool" and value != "was":
        return f"{name}={not mention['flag'].startswith('no-')}{rest}"
    if re.fullmatch(f"{_QUOTED}|{_NUMBER}|[A-Z]", value):
        return f"{name}={value}{comma}"
    ends_text = mention.end() == len(mention.string)
    if value in kind.words or re.fullmatch(_NOT_A_WORD, value) or (value and ends_text):
        return f"{name}={value!r}{comma}"
    return f"`{name}`{rest}"


def naming_keywords(function: Function) -> Function:
    """Have this function's errors and logged warnings name keywords instead of flags.

    It may be a coroutine function, or an asynchronous generator under `asynccontextmanager`.
    """
    keywords = inspect.signature(function).parameters.keys()

    @contextmanager
    def rewording(*arguments: object) -> Iterator[None]:
        texts = [str(one) for one in arguments if isinstance(one, str | os.PathLike)]
        before = _callers_texts.get()
        _callers_texts.set((*before, *(text for text in texts if "--" in text)))
        try:
            yield
        except BgcError as error:
            # A PluginError quotes an exception of the user's own.
            if not error.is_reworded and not isinstance(error, PluginError):
                error.args, error.is_reworded = (reworded(str(error), keywords),), True
                error.__notes__ = [reworded(n, keywords) for n in getattr(error, "__notes__", ())]
            raise
        finally:
            _callers_texts.set(before)

    def call(*arguments: object, **named: object) -> object:
        with rewording(*arguments, *named.values()):
            return function(*arguments, **named)

    async def call_async(*arguments: object, **named: object) -> object:
        with rewording(*arguments, *named.values()):
            return await function(*arguments, **named)

    async def enter(*arguments: object, **named: object) -> AsyncIterator[object]:
        with rewording(*arguments, *named.values()):
            async with asynccontextmanager(function)(*arguments, **named) as value:
                yield value

    wrapper: Callable[..., object] = call
    if inspect.iscoroutinefunction(function):
        wrapper = call_async
    elif inspect.isasyncgenfunction(function):
        wrapper = enter
    return cast(Function, functools.wraps(function)(wrapper))


def whole(least: int | None = None) -> Kind:
    def check(flag: str, value: object) -> int:
        lowest = -LARGEST if least is None else least
        if not isinstance(value, numbers.Integral) or not lowest <= int(value) <= LARGEST:
            bound = "" if least is None else f" from {least} to 2^53"
            raise InputError(f"{flag} must be a whole number{bound}, not {printable(value)}.")
        return int(value)

    return Kind("int", check, {"type": int})


def choice(*choices: str) -> Kind:
    def check(flag: str, value: object) -> object:
        if value not in choices:
            raise InputError(f"{flag} must be one of {listed(map(repr, choices))}.")
        return value

    return Kind("str", check, {"choices": choices}, words=choices)


def _positive(flag: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{flag} must be a number above 0, not {printable(value)}.")
    return float(value)


def _fraction(flag: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < 1:
        raise InputError(f"{flag} must be at least 0 and below 1, not {printable(value)}.")
    return float(value)


def _chance(flag: str, value: object) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise InputError(f"{flag} must be a chance from 0 to 1, not {printable(value)}.")
    return float(value)


def _cores(flag: str, value: object) -> int:
    if not isinstance(value, numbers.Integral) or not 1 <= int(value) <= _MOST_CORES:
        raise InputError(f"{flag} must be from 1 to {_MOST_CORES}. Give this host's cores.")
    return int(value)


CORES = Kind("int", _cores, {"type": int})
TEXT = Kind("str")
CHANCE = Kind("float", _chance, {"type": float})
FRACTION = Kind("float", _fraction, {"type": float})
POSITIVE = Kind("float", _positive, {"type": float})
SWITCH = Kind("bool", lambda flag, value: bool(value), {"action": "store_const", "const": True})
