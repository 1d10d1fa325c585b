"""The first assignment of a run, and the ones that later changes bring.

Under `--rebalance`, a conviction or an absence of 20 steps has the data assigned afresh, as long as
s + u workers remain. An absent worker is taken back when it returns, after a wait that doubles each
time. A matrix file, or a fractional assignment that no longer divides, becomes cyclic.

A balanced assignment has ⌊n/ρ⌋ pools. Remote workers time the probe when they join. Local ones,
and any that joins later, count as typical. Slowness counts from 1/16 to 8 times the pace. Under
`--rebalance` the assignment follows a change that has lasted 20 steps, or a minute and three steps,
if a step would gain a fifth. That wait doubles too, against flapping.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...coding.assignments import GENERATORS, check_sizes, cyclic, regular
from ...coding.balancing import balance
from ...coding.code import Code
from ...data import read_matrix
from ...errors import InputError
from ...text import listed, printable, suggest
from ..job.request import Request
from ..job.settings import Settings
from .speeds import SLOWEST, Speeds

LASTING_STEPS = 20
"""An absence of this many steps in a row is lasting."""
LASTING_SECONDS = 60.0
"""So is a change of speed for this long, and for three steps."""
_LEAST_GAIN, _LEAST_SECONDS = 0.2, 0.005


class UnitCounts(NamedTuple):
    total: int
    """That the shares divide."""
    a_step: int


def first_code(request: Request, listed_workers: int | None) -> tuple[Settings, Code]:
    """The settings with n and u as a matrix or the listed keys fix them, and their code."""
    settings, matrix, fixed = request.settings, None, {}
    if listed_workers is not None:
        fixed["workers"] = listed_workers, "the keys in --authorized give"
    if settings.assignment not in GENERATORS:
        source = settings.assignment if request.assignment is None else request.assignment
        if isinstance(source, str) and not Path(source).exists():
            raise InputError(
                f"--assignment {printable(source)} is no file, nor one of {listed(GENERATORS)}."
                + suggest(Path(source).name, GENERATORS)
            )
        matrix = regular(read_matrix(source) if isinstance(source, str) else source)
        copies = int(matrix[:, 0].sum())
        if copies <= settings.tolerate:
            raise InputError(
                f"the assignment gives each share {copies} holders, too few for --tolerate "
                f"{settings.tolerate}. Use --tolerate {copies - 1}, or add holders."
            )
        if listed_workers not in (None, len(matrix)):
            raise InputError(f"the assignment needs one row for each of the {listed_workers} keys.")
        fixed["workers"] = len(matrix), "the assignment's rows give"
        fixed["redundancy"] = copies - settings.tolerate, "the assignment and --tolerate give"
    for name, (value, source) in fixed.items():
        if name in request.given and getattr(settings, name) != value:
            raise InputError(f"{source} --{name} {value}. Use that, or leave --{name} out.")
        settings = replace(settings, **{name: value})  # type: ignore[arg-type]
    check_sizes(settings.workers, settings.tolerate, settings.redundancy)
    if matrix is None:
        replication = settings.tolerate + settings.redundancy
        matrix = GENERATORS[settings.assignment](settings.workers, replication, settings.seed)
    return settings, Code(matrix)


class Rebalancer:
    """Takes in newcomers, and leaves out those who are gone.

    Under --rebalance it also leaves out the lastingly absent until they return, and a balanced
    assignment follows lasting changes of speed.
    """

    def __init__(self, settings: Settings, speeds: Speeds) -> None:
        self._settings, self._speeds = settings, speeds
        self._absent_for: Counter[int] = Counter()
        self._back_from: Counter[int] = Counter()
        self._probation: dict[int, int] = defaultdict(lambda: LASTING_STEPS)
        self._balanced_at: int | None = None
        self._patience = 1
        """Windows of steps from one change for speed to the next. It doubles, against flapping."""

    def code_for(self, members: Sequence[int], units: int) -> Code:
        settings, replication = self._settings, self._settings.tolerate + self._settings.redundancy
        if settings.assignment == "balanced":
            return _balanced(self._speeds.slowness, members, replication, units)
        generate = GENERATORS.get(settings.assignment, cyclic)
        if settings.assignment == "fractional" and len(members) % replication:
            generate = cyclic
        return Code(generate(len(members), replication, settings.seed), members)

    def follow_speeds(
        self, step: int, code: Code, units: UnitCounts, seconds: float
    ) -> list[int] | None:
        """Adopt new speeds if a step of so many `seconds` would gain. Returns who has slowed."""
        window = min(max(round(LASTING_SECONDS / max(seconds, 1e-3)), 3), LASTING_STEPS)
        if self._balanced_at is None:
            self._balanced_at = step
        is_due = step % max(1, window // 4) == 0 or LASTING_STEPS - 1 in self._absent_for.values()
        if not is_due or step < self._balanced_at + self._patience * window:
            return None
        old = self._speeds.slowness
        new, unit = self._speeds.lately(step - window, self._settings.tolerate)
        if not unit or len({round(new.get(w, 1) / old.get(w, 1), 1) for w in code.workers}) == 1:
            return None
        better = _balanced(new, code.workers, code.replication, units.total)
        now, then = (unit * units.a_step * _longest(one, new, units) for one in (code, better))
        if then > (1 - _LEAST_GAIN) * now or now - then < max(_LEAST_SECONDS, seconds / 10):
            return None
        self._speeds.slowness, self._balanced_at, self._patience = new, step, 2 * self._patience
        slowed = [
            worker for worker in code.workers if old.get(worker, 1) < new.get(worker, 1) < SLOWEST
        ]
        for worker in slowed:
            self._absent_for[worker] = 0
        return slowed

    def review(
        self, step: int, code: Code, eligible: Iterable[int], is_present: Callable[[int], bool]
    ) -> Sequence[int]:
        """The members from here on. They change only if enough of them remain."""
        members: list[int] = []
        absent: list[int] = []
        for worker in eligible:
            self._absent_for[worker] = 0 if is_present(worker) else self._absent_for[worker] + 1
            if worker in code.workers:
                stays = self._absent_for[worker] < LASTING_STEPS or not self._settings.rebalance
            else:
                stays = is_present(worker) and step >= self._back_from[worker]
            (members if stays else absent).append(worker)
        if len(members) < code.replication:
            return code.workers
        # Each return moves data, so one that keeps coming and going waits longer each time.
        for worker in set(absent).intersection(code.workers):
            self._back_from[worker] = step + self._probation[worker]
            self._probation[worker] *= 2
        return tuple(members)


def _balanced(
    slowness: Mapping[int, float], members: Sequence[int], replication: int, units: int
) -> Code:
    return Code(balance([slowness.get(w, 1) for w in members], replication, units), members)


def _longest(code: Code, slowness: Mapping[int, float], units: UnitCounts) -> float:
    """The slowest worker's time for its part of a step, over that of slowness 1 for all of it."""
    ends = -(-np.arange(code.shares + 1) * units.total // code.shares)
    held = code.matrix @ np.diff(ends) / units.total
    return float(max(held * [slowness.get(worker, 1) for worker in code.workers]))
