"""The first assignment of a run, and the ones that `--rebalance` makes later."""

from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

from ..coding.assignments import GENERATORS, check_sizes, cyclic, regular
from ..coding.code import Code
from ..data import read_matrix
from ..errors import InputError
from ..job.request import Request
from ..job.settings import Settings
from ..text import printable, suggest

LASTING_STEPS = 20
"""An absence of this many steps in a row is lasting."""


def first_code(request: Request, listed_workers: int | None) -> tuple[Settings, Code]:
    """The settings with n and u as a matrix or the listed keys fix them, and their code."""
    settings, matrix, fixed = request.settings, None, {}
    if listed_workers is not None:
        fixed["workers"] = listed_workers, "the keys in --authorized give"
    if settings.assignment not in GENERATORS:
        source = settings.assignment if request.assignment is None else request.assignment
        if isinstance(source, str) and not Path(source).exists():
            raise InputError(
                f"--assignment {printable(source)} is no file, nor cyclic, fractional or random."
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


class Roster:
    """Leaves out convicted and lastingly absent workers, and takes the absent back on return."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._absent_for = [0] * settings.workers
        self._back_from = [0] * settings.workers
        self._probation = [LASTING_STEPS] * settings.workers

    def review(
        self, step: int, code: Code, convicted: Collection[int], is_present: Callable[[int], bool]
    ) -> Code | None:
        """A new code, if the members should change and enough of them remain."""
        members: list[int] = []
        absent: list[int] = []
        for worker in range(self._settings.workers):
            self._absent_for[worker] = 0 if is_present(worker) else self._absent_for[worker] + 1
            if worker in convicted:
                continue
            if worker in code.workers:
                stays = self._absent_for[worker] < LASTING_STEPS
            else:
                stays = is_present(worker) and step >= self._back_from[worker]
            (members if stays else absent).append(worker)
        if len(members) < code.replication or tuple(members) == code.workers:
            return None
        # Each return moves data, so one that keeps coming and going waits longer each time.
        for worker in set(absent).intersection(code.workers):
            self._back_from[worker] = step + self._probation[worker]
            self._probation[worker] *= 2
        generate = GENERATORS.get(self._settings.assignment, cyclic)
        if self._settings.assignment == "fractional" and len(members) % code.replication:
            generate = cyclic
        return Code(generate(len(members), code.replication, self._settings.seed), members)
