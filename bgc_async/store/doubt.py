"""Whether more workers may have lied at once than a run tolerates, and from which step on.

A step that the main node did not compute itself rests on its workers' word. It is in doubt if:

- a spot check of that step or a later one has failed. Checks that passed in between do not vouch
  for it, since liars may lie only at times.
- more than s of the workers that answered it have since been convicted, all from one pool. They
  need not have held the same sample: any s + 1 workers of a pool can agree on a false sum, by each
  adding its share of a sample that does not exist.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..text import some_workers
from .log import Record

_SETTLE = (
    "`bgc audit --replay` shows whether it is right, and `bgc train --resume` redoes the steps."
)


class ModelDoubt(NamedTuple):
    step: int
    """The steps before this one are sound."""
    text: str


class Reliance:
    """Which steps rest on whose word."""

    def __init__(self, header: Record) -> None:
        self._tolerate, self._can_replay = header["settings"]["tolerate"], not header["own_loop"]
        self.pools: Sequence[tuple[int, ...]] = ()
        """Of the current assignment."""
        self.forget_from(0)

    def forget_from(self, step: int) -> None:
        """Settles the doubt, and forgets who answered the steps from this one on."""
        if not step:
            self._answered: dict[tuple[tuple[int, ...], int], dict[int, range]] = defaultdict(dict)
            """For a pool and the number of liars that it withstood: when each worker answered."""
            self._first_unchecked: int | None = None
        elif self._first_unchecked is not None and self._first_unchecked >= step:
            self._first_unchecked = None
        for spans in self._answered.values():
            for worker, span in spans.items():
                spans[worker] = range(span.start, min(span.stop, step))
        self.doubt: ModelDoubt | None = None
        self.has_failed_a_check = False

    def rely(self, step: int, workers: Collection[int], convicted: Collection[int]) -> None:
        if self._first_unchecked is None:
            self._first_unchecked = step
        # The extra response that is compared after a conviction makes up for one convict.
        convicts = sum(worker in convicted for pool in self.pools for worker in pool)
        withstood = self._tolerate - max(0, convicts - 1)
        for pool in self.pools:
            spans = self._answered[pool, withstood]
            for worker in pool:
                if worker in workers and worker not in convicted:
                    span = spans.get(worker)
                    spans[worker] = range(span.start if span else step, step + 1)

    def fail_a_check(self, step: int) -> None:
        self.has_failed_a_check = True
        first = step if self._first_unchecked is None else min(step, self._first_unchecked)
        self._raise(first, f"in step {step}, a spot check showed that the workers' sum was false")

    def review(self, convicted: Collection[int]) -> None:
        """After a conviction."""
        for (_, withstood), spans in self._answered.items():
            theirs = {worker: span for worker, span in spans.items() if worker in convicted}
            for step in sorted({span.start for span in theirs.values()}):
                together = sorted(worker for worker, span in theirs.items() if step in span)
                if len(together) > withstood:
                    liars = some_workers(together)
                    self._raise(
                        step, f"{liars}, since convicted, could have passed off a false sum there"
                    )

    def _raise(self, step: int, cause: str) -> None:
        if self.doubt is None or step < self.doubt.step:
            text = f"The model is in doubt from step {step} on: {cause}."
            self.doubt = ModelDoubt(step, f"{text} {_SETTLE}" if self._can_replay else text)
