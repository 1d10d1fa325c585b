"""From `NAME,key=value,...` to an adversary, with every mistake caught before training.

Options go to the constructor. Those annotated `int`, `float`, `bool` or `str` are checked against
that type. Others are read as Python literals, or else as text. A value cannot contain a comma, and
`auto` stands for a default of None. Raise `ValueError` in the constructor to refuse a value.

A plug-in that cannot load, or that gets a wrong option, raises `InputError` before training. An
exception in `respond` is reported with the plug-in and the worker named. `simulate` raises it as a
`PluginError`. Training logs it and goes on with a stand-in, and the worker is not convicted.
"""

import ast
import inspect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ..coding.field import Vector
from ..errors import InputError
from ..host.plugins import load_object
from ..protocol.workers import Query
from ..text import describe, listed, printable, suggest
from .registry import BUILT_IN, ENTRY_POINT_GROUP
from .view import Adversary, View

AUTOMATIC = "auto"
"""How a default of None is written."""
_SCHEDULE_TYPES = {"start": "int", "stop": "int", "probability": "float"}


@dataclass
class Scheduled:
    """Attacks from step `start` up to `stop`, in each with `probability`.

    In other steps it answers honestly, and calls the attack's `watch(view)` if there is one.
    """

    attack: Adversary
    plugin_name: str
    start: int = 0
    stop: int | None = None
    probability: float = 1.0

    def __post_init__(self) -> None:
        self.omniscient = getattr(self.attack, "omniscient", False)
        if not 0 <= self.probability <= 1:
            raise ValueError("probability must be from 0 to 1")
        if self.start < 0 or (self.stop is not None and self.stop <= self.start):
            raise ValueError("start must be at least 0, and stop must be above it")

    def respond(self, query: Query, honest: Vector, view: View) -> Any:
        due = query.step >= self.start and (self.stop is None or query.step < self.stop)
        if due and (self.probability == 1 or view.random(0, 0, 0).random() < self.probability):
            return self.attack.respond(query, honest, view)
        if query.coordinate is None and hasattr(self.attack, "watch"):
            self.attack.watch(view)
        return honest


def known_attacks() -> dict[str, str]:
    """The built-in and installed attacks, each with the MODULE:NAME that defines it."""
    from importlib.metadata import entry_points

    installed = {point.name: point.value for point in entry_points(group=ENTRY_POINT_GROUP)}
    return BUILT_IN | {name: value for name, value in installed.items() if name not in BUILT_IN}


def find_attack(name: str) -> Callable[..., Adversary]:
    reference = name if ":" in name or name.endswith(".py") else BUILT_IN.get(name)
    if reference is None and (reference := (known := known_attacks()).get(name)) is None:
        raise InputError(
            f"there is no attack '{printable(name)}'.{suggest(name, known)} "
            "`bgc attacks` lists them; name your own as FILE.py:Class."
        )
    factory: Callable[..., Adversary] = load_object(
        reference, "attack" if reference == name else f"attack '{printable(name)}' from"
    )
    if not callable(factory):
        raise InputError(f"attack '{printable(name)}' is not a class. Name the class itself.")
    return factory


def load_attack(spec: str) -> Adversary:
    """Build an adversary from its name and options.

    Args:
        spec: `NAME[,key=value...]`. NAME is a built-in attack, an entry point, FILE.py:Class or
            MODULE:Class. `start`, `stop` and `probability` work for all of them, unless the
            constructor takes that option itself.

    Examples:
        >>> attack = bgc_async.adversaries.load_attack("scale,factor=3,start=10")
        >>> bgc_async.simulate([[5]], [[1], [1]], 1, {0: attack}, step=9).convicted
        []
    """
    name, *pairs = (part.strip() for part in spec.split(","))
    factory = find_attack(name)
    try:
        options, schedule = _options(pairs, inspect.signature(factory).parameters)
        attack = factory(**options)
        if not callable(getattr(attack, "respond", None)):
            raise TypeError("it has no method respond(query, honest, view)")
        return Scheduled(attack, name, **schedule)
    except Exception as error:
        cause = printable(error) if isinstance(error, TypeError | ValueError) else describe(error)
        raise InputError(f"cannot start attack '{printable(name)}': {cause}") from error


def resolve_attacks(
    attacks: Mapping[int, Adversary | str] | None, workers: int
) -> dict[int, Adversary]:
    """Check a caller's attacks, which are adversaries or the text that `load_attack` takes."""
    resolved = {}
    for worker, attack in (attacks or {}).items():
        if worker not in range(workers):
            raise InputError(
                f"there is no worker {printable(worker)} to attack with. "
                f"Workers are numbered from 0 to {workers - 1}."
            )
        if isinstance(attack, str):
            attack = load_attack(attack)
        if isinstance(attack, type) or not callable(getattr(attack, "respond", None)):
            raise InputError(
                f"the attack of worker {worker} is not an adversary. Give a name, or an instance "
                "with a method respond(query, honest, view)."
            )
        resolved[int(worker)] = attack
    return resolved


def _options(
    pairs: list[str], parameters: Mapping[str, inspect.Parameter]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Split `key=value` texts into the constructor's options and the schedule's."""
    named = {n: p for n, p in parameters.items() if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    options: dict[str, Any] = {}
    schedule = {}
    for pair in pairs:
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not equals:
            raise ValueError(f"write option '{pair}' as key=value")
        if key in named and named[key].default is None and text == AUTOMATIC:
            options[key] = None
        elif key in named:
            options[key] = _value(key, text, _declared_type(named[key]))
        elif key in _SCHEDULE_TYPES:
            schedule[key] = _value(key, text, _SCHEDULE_TYPES[key])
        elif takes_any:
            options[key] = _value(key, text, "")
        else:
            raise ValueError(f"it has no option '{key}', only {listed(named | _SCHEDULE_TYPES)}")
    return options, schedule


def _declared_type(parameter: inspect.Parameter) -> str:
    if parameter.annotation is not parameter.empty:
        name = getattr(parameter.annotation, "__name__", str(parameter.annotation))
        return name.removesuffix(" | None")
    # An unannotated default of 1 does not rule out 1.5.
    return "float" if type(parameter.default) is int else type(parameter.default).__name__


def _value(key: str, text: str, declared: str) -> Any:
    if declared == "str":
        return text
    try:
        value = ast.literal_eval({"true": "True", "false": "False"}.get(text, text))
    except (ValueError, SyntaxError):
        value = text
    fits = {
        "int": (type(value) is int, "a whole number"),
        "float": (type(value) in (int, float) and math.isfinite(value), "a number"),
        "bool": (value in (True, False), "true or false"),
    }
    valid, wanted = fits.get(declared, (True, ""))
    if not valid:
        raise ValueError(f"option {key} must be {wanted}, not '{text}'")
    return value
