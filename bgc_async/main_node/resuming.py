"""Where a resumed run goes on from. It ends with the model that an unbroken run would give.

It goes on from its checkpoint, unless the steps before that are in doubt or the model's code has
been edited. Then it starts at step 0, and each step that is not in doubt must come out the same.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import partial

from ..digests import arrays_sha256, vector_digest
from ..errors import DivergedError, InputError
from ..models.provenance import read_source
from ..models.specs import arithmetic_of
from ..samples import Array
from ..store.folder import CHECKPOINT, RESULT
from ..store.history import FIRST_STEPS, History
from ..store.log import LOG_FORMAT, Record, logged_loss, plain
from ..store.migrations import origin
from .job.job import Job
from .session import Session, another_gradient
from .training_state import TrainingState

_START_OVER = "or remove checkpoint.npz to resume from step 0."


async def first_state(session: Session) -> tuple[TrainingState, int]:
    """Also returns the step before which the folder's checkpoint must not be replaced."""
    code = ""
    if session.request.factory:
        with suppress(InputError):
            code = read_source(session.request.factory).logic
    if not session.is_resumed:
        return await session.background(partial(TrainingState, session.job, code)), 0

    job, journal, history = session.job, session.journal, session.journal.history
    sound = history.doubt.step if history.doubt else history.steps
    if not job.settings.is_built_in:
        await session.background(partial(_check_first_steps, job, history, sound))
    state, kept, why = await session.background(partial(TrainingState, job, code)), 0, None
    if session.folder.has(CHECKPOINT):
        arrays = await session.background(partial(session.folder.load, CHECKPOINT))
        step = await session.background(partial(_step_of, arrays, history))
        if step is None or step > sound:
            why = f"the checkpoint is in doubt, and the steps from {sound} on may change"
        elif code and str(arrays.get("code", "")) not in ("", code):
            kept, why = step, f"the model's code has been edited, so {step} steps must be confirmed"
        else:
            await session.background(partial(state.restore, arrays))

    facts: Record = {
        "steps": job.settings.steps,
        "operation": session.request.describe()["operation"],
    }
    if history.reliance.doubt:
        facts["sound"] = sound
    assert history.header
    today, older = job.describe(), history.header
    if is_changed := today["arithmetic"] != older["arithmetic"]:
        facts |= {name: today[name] for name in ("arithmetic", "model")}
    # A result beside an unfinished log would mean that the log was cut short.
    session.folder.remove(RESULT)
    journal.step = state.step
    journal.write("resumed", step=state.step, **facts, format=LOG_FORMAT)
    if why:
        journal.notice("resume", None, f"going back to step 0: {why}.")
    if is_changed:
        text = f"the run goes on under version {today['arithmetic']} of the arithmetic."
        journal.notice("resume", None, f"{text} {origin(older)}".strip())
    return state, kept


def _check_first_steps(job: Job, history: History, sound: int) -> None:
    """Also notices a change that is in no file of the model's, such as to a library or an object.

    Under another version of the arithmetic, only the losses can be compared.
    """
    assert history.header
    state = TrainingState(job)
    is_comparable = history.header["arithmetic"] == arithmetic_of(job.executor.spec)
    for step in range(min(sound, 1 if job.settings.islands else FIRST_STEPS)):
        total = state.compute_alone()
        is_same = plain(logged_loss(total.loss())) == history.first_losses[step]
        if not is_same or (
            is_comparable and history.contradicts(step, vector_digest(total.values))
        ):
            raise another_gradient(step, history)
        with suppress(DivergedError):
            state.update(total)


def _step_of(arrays: Mapping[str, Array], history: History) -> int | None:
    """Of a checkpoint that the log vouches for. None if the run has since gone back beyond it."""
    assert history.header
    if str(arrays.get("run")) != history.header["hash"]:
        raise InputError("checkpoint.npz is another run's. Remove it to resume from step 0.")
    digest = arrays_sha256({name: array for name, array in arrays.items() if name != "format"})
    if digest in history.checkpoints:
        return history.checkpoints[digest]
    if arrays["step"] > history.steps or not history.convicted.issuperset(arrays["convicted"]):
        raise InputError(f"audit.jsonl ends before the checkpoint. Restore the log, {_START_OVER}")
    # A log of format 1 records no checkpoints.
    if max(history.header["format"], int(arrays["format"])) > 1:
        raise InputError(
            "checkpoint.npz is not one that audit.jsonl records: it was changed, or the log was "
            f"cut. Restore them, {_START_OVER}"
        )
    return int(arrays["step"])
