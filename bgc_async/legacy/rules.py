"""A run computes, resumes and replays by the rules of the format that it began in.

A PyTorch run of format 1 has none of today's handling of weights, labels, modes, scales and state,
and its workers sign nothing. One of format 2 tries its loss only on the first batch. Each reads its
training data as it did then.
"""

import json
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

from ..data import DataOptions, Preprocessing
from ..data.reader import Habits, Numerals, ReadingRules
from ..data.schema import TableSchema
from ..data.spelling import name_key
from ..learning.definitions import GradientFunction, TorchModel
from ..learning.learner import RESUMPTION
from ..learning.specs import Spec
from ..record.log import LOG_FORMAT


@dataclass(frozen=True)
class Rules:
    """The defaults are today's."""

    backends: dict[type, str] = field(default_factory=dict)
    """In place of those in `job/building.py`."""
    reading: ReadingRules = field(default_factory=ReadingRules)
    names_its_format: bool = True
    """In the spec of a user's model."""
    logs_checkpoints: bool = True
    logs_every_score: bool = True
    """Also whether the accuracy leaves out any output that stands for no class."""
    optional_arrays: Collection[str] = ()
    """Of `model.npz`. They depend on the release that finished the run."""
    completed: Callable[[Preprocessing, Path], Preprocessing] = lambda saved, log: saved
    """A saved preprocessing, with what it lacks taken from the run's log."""


def _with_logged_habits(preprocessing: Preprocessing, log: Path) -> Preprocessing:
    """A model of format 1 does not know how its table was read, but the log beside it may."""
    with suppress(OSError, ValueError, LookupError, TypeError):
        if isinstance(schema := preprocessing.schema, TableSchema):
            with log.open("rb") as file:
                options = DataOptions(**json.loads(file.readline())["data_options"])
            marks = dict.fromkeys(map(name_key, schema.columns), Numerals(options.decimal or ""))
            habits = Habits(
                encoding=options.encoding or "", numerals=marks if options.decimal else {}
            )
            return replace(preprocessing, schema=replace(schema, habits=habits))
    return preprocessing


_FORMAT_1 = Rules(
    backends={TorchModel: "legacy.pytorch.format_1", GradientFunction: "legacy.fixed_point"},
    reading=ReadingRules(*[False] * len(ReadingRules._fields)),
    names_its_format=False,
    logs_checkpoints=False,
    logs_every_score=False,
    optional_arrays=[f"state.{RESUMPTION}"],
    completed=_with_logged_habits,
)
_FORMAT_2 = Rules(
    backends={TorchModel: "legacy.pytorch.format_2"}, reading=ReadingRules(heeds_structure=False)
)


def rules_of(format: int) -> Rules:
    return {1: _FORMAT_1, 2: _FORMAT_2}.get(format, Rules())


def may_be_signed(spec: Spec) -> bool:
    """A model of format 1 keeps state from step to step, which a verifier would not have.

    Format 2 differs from today's at the main node alone. What a later one will mean is unknown.
    """
    return spec["kind"] == "network" or spec.get("format", 1) in range(2, LOG_FORMAT + 1)
