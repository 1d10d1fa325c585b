"""The training loop: verified gradients in, a model out, checkpoints on the way."""

import asyncio
import math
import statistics
from collections import deque
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..digests import arrays_sha256
from ..errors import BgcError, DivergedError
from ..host.blocking import blocking
from ..main_node.job.settings import OPTIONS
from ..main_node.opening import open_session
from ..main_node.resuming import first_state
from ..main_node.session import Session
from ..main_node.training_state import EVALUATION_SAMPLES, TrainingState
from ..options import naming_keywords, takes_options
from ..protocol.answers import Offload
from ..store.folder import CHECKPOINT, MODEL, section
from ..store.log import Record
from ..store.own_runs import remember
from .predict import state_dict_of

_CHECKPOINT_SECONDS = 5.0
_CHECKPOINT_SHARE = 0.02
_EVALUATIONS = 25
_TIMINGS_KEPT = 10_000
_FRACTIONS = ("test_accuracy", "test_rmse", "test_loss", "seconds_per_step")


@dataclass(frozen=True)
class Result:
    """What `train` returns, and `result.json` holds.

    Examples:
        >>> result = bgc_async.train(steps=100, single=True)
        >>> result.steps, result.test_accuracy > 0.8
        (100, True)
    """

    model_sha256: str
    """SHA-256 over the name, dtype, shape and bytes of each final parameter array."""
    steps: int
    """The number of steps, including those before a resume."""
    test_accuracy: float | None
    """For classification, the test accuracy from 0 to 1."""
    test_rmse: float | None
    """For regression, the root mean squared test error, in the target's units."""
    convicted: list[int]
    """The workers that were shown to be faulty, sorted."""
    local_computations: int
    """How many units the main node computed to settle disputes or to check a vote."""
    tournament_symbols: int
    """How many numbers the workers sent in tournaments (κ in the paper)."""
    stand_ins: int
    """Responses that the main node computed for absent workers."""
    seconds_per_step: float
    """The median time of a step, without start-up and evaluation."""
    run_dir: str
    """The run's folder."""
    log_head: str
    """The last hash of the log. Keep it apart from the folder, for `bgc audit --expect`."""
    warnings: list[str] = field(default_factory=list)
    """The run's warnings."""
    test_loss: float | None = None
    """The test loss, for a model that has neither an accuracy nor an RMSE."""
    spot_checks: int = 0
    """Steps that the main node computed again."""
    doubt: str | None = None
    """Why the model may be wrong, if more than s workers were convicted over the whole run."""
    check_responses: int = 0
    """How many responses the main node computed in a convicted worker's place, as a check."""

    def state_dict(self) -> dict[str, Any]:
        """The trained tensors of a PyTorch model, for `module.load_state_dict`."""
        return state_dict_of(self.run_dir, self.model_sha256)


@takes_options(OPTIONS)
@naming_keywords
async def train_async(data: object = None, **options: Any) -> Result:
    """Train a model on workers that may lie, as `bgc train` does.

    Each flag of that command is a keyword with the same name, and None means the default. The
    arguments up to `compress` affect the trained model, and those from `workers` on never do. If
    you pass Python objects, you need them again to resume, replay or predict.

    Args:
        data: A path, a data frame, a pair (features, targets), or a map-style PyTorch Dataset. The
            default is the embedded digits.
        **options: Each is explained where it is declared.

    Examples:
        >>> result = bgc_async.train(steps=20, workers=3, tolerate=1, attacks={1: "sign-flip"})
        >>> result.convicted
        [1]
        >>> result.model_sha256 == bgc_async.train(steps=20, single=True).model_sha256
        True
    """
    async with open_session(data, options, own_loop=False) as session:
        return await complete(session)


async def complete(session: Session) -> Result:
    journal, folder = session.journal, session.folder
    finished = journal.history.finished
    if not finished or finished["steps"] < session.job.settings.steps or journal.history.doubt:
        finished = await _train(session)
    facts = {name: finished[name] for name in Result.__annotations__ if name in finished}
    # The log writes 1.0 as 1.
    facts |= {name: float(facts[name]) for name in _FRACTIONS if facts.get(name) is not None}
    facts["doubt"] = doubt.text if (doubt := journal.history.doubt) else None
    facts["check_responses"] = journal.history.check_responses
    result = Result(**facts, run_dir=str(folder.path), log_head=finished["hash"])
    journal.log.sync()
    folder.flush()
    folder.save_result(vars(result))
    return result


train = blocking(train_async)


async def _save_checkpoint(session: Session, state: TrainingState, offload: Offload) -> None:
    """The log names it first, so whichever a crash leaves is one that the log knows."""
    arrays = await offload(lambda: state.checkpoint(session.journal.history))
    digest = await offload(lambda: arrays_sha256(arrays))
    session.journal.write("checkpoint", step=int(arrays["step"]), sha256=digest)
    await offload(session.journal.log.sync)
    await offload(lambda: session.folder.save(CHECKPOINT, arrays))


async def _train(session: Session) -> Record:
    every = session.request.operation.checkpoint_every
    job, journal, background = session.job, session.journal, session.background
    (state, kept_until), clock = await first_state(session), background.clock

    async def checkpoint() -> float:
        """Returns when the next one is due, so that they take a small share of the time."""
        started = clock()
        if state.step >= kept_until:
            await _save_checkpoint(session, state, background)
        return clock() + max(_CHECKPOINT_SECONDS, (clock() - started) / _CHECKPOINT_SHARE)

    due = await checkpoint()
    steps, timings = job.settings.steps, deque[float](maxlen=_TIMINGS_KEPT)
    between_evaluations = max(math.ceil(5 / job.settings.local_steps), steps // _EVALUATIONS)
    try:
        upcoming = background.start(partial(job.draw, state.step))
        await session.workers.set_up(await asyncio.wrap_future(upcoming), state.step_input)
        while (step := state.step) < steps:
            started, step_units = clock(), await asyncio.wrap_future(upcoming)
            # The next batch loads while the workers compute this one.
            upcoming = background.start(partial(job.draw, min(step + 1, steps - 1)))
            total = await session.step(step_units, state.step_input)
            try:
                warning = await background(partial(state.update, total))
            except DivergedError:
                await session.spot_check(total)
                raise
            if warning:
                journal.notice_once("saturated", warning)
            del total
            timings.append(clock() - started)
            if state.step % between_evaluations == 0 and state.step < steps:
                scores = await background(lambda: state.evaluate(EVALUATION_SAMPLES))
                journal.write("evaluation", step=step, **scores)
            if state.step % every == 0 if every else clock() > due:
                due = await checkpoint()
    except asyncio.CancelledError:
        with suppress(BgcError):
            if state.step >= kept_until:
                await _save_checkpoint(session, state, background.uninterrupted)
        raise
    except DivergedError as error:
        raise DivergedError(f"in step {journal.step}, {error}") from None

    await checkpoint()
    scores = await background(state.evaluate)
    arrays = state.model_file()
    if doubt := journal.history.doubt:
        arrays["doubt"] = np.array(doubt.text)
    session.folder.save(MODEL, arrays)
    digest = arrays_sha256(arrays)
    remember(digest, {"model": factory} if (factory := session.request.factory) else {})
    return session.finish(
        steps=steps,
        model_sha256=arrays_sha256(section("parameters", arrays)),
        model_file_sha256=digest,
        **scores,
        seconds_per_step=round(statistics.median(timings or [journal.history.last_seconds]), 6),
        warnings=list(journal.history.warnings),
    )
