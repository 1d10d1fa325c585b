"""The frames that ask each worker for a step's work."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...coding.code import Batch
from ...coding.striping import Striping, to_table
from ...models.executor import AnyInput
from ...models.units import StepUnits
from ...transport import messages
from ...transport.messages import Frame, Inputs, Work
from .membership import WorkerConnection


@dataclass(frozen=True, eq=False)
class StepWork:
    batch: Batch
    units: StepUnits
    input: AnyInput
    striping: Striping


class WorkFrames:
    """Workers share the frames that hold parameters, so each is made at most once."""

    def __init__(self, id: int, work: StepWork) -> None:
        numbers, stripes = work.units.numbers.astype(np.uint32), to_table(work.striping.due)
        self._work = work
        self._message = Work(id, work.batch.step, numbers, stripes, work.input.packed)

    @cached_property
    def _whole(self) -> Frame:
        return messages.frame_of(self._message)

    @cached_property
    def _patch(self) -> Frame:
        patch = self._work.input.patch
        assert patch
        return messages.encode(replace(self._message, parameters=patch.data, patched=patch.result))

    def __call__(self, connection: WorkerConnection) -> list[Frame]:
        work, patch = self._work, self._work.input.patch
        frames = [self._patch if patch and connection.parameters == patch.base else self._whole]
        connection.parameters = patch and patch.result
        if work.units.source.is_streamed:
            held = work.units.take(work.batch.held(connection.link.worker))
            frames.insert(0, messages.encode(Inputs(self._message.id, held.to_bytes())))
        return frames
