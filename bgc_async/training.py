"""The training loop: verified gradients in, a model out, checkpoints on the way."""

import asyncio
import math
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Never

from numpy.typing import ArrayLike

from .adversaries import Adversary
from .blocking import blocking
from .digests import arrays_sha256
from .errors import DivergedError
from .learning.definitions import Definition
from .options import ColumnNames, PathLike, given_options
from .prediction import load_state_dict
from .protocol.answers import Offload
from .record.folder import CHECKPOINT, MODEL, RESULT, section
from .record.history import COSTS
from .record.log import LOG_FORMAT, Record
from .run.main_node import MainNode
from .run.opening import Run, open_run
from .run.training_state import EVALUATION_SAMPLES, TrainingState

if TYPE_CHECKING:
    from distributed import Client


_CHECKPOINT_SECONDS = 5.0
_CHECKPOINT_SHARE = 0.02
_EVALUATIONS = 25
_TIMINGS_KEPT = 10_000
_FRACTIONS = ("test_accuracy", "test_rmse", "test_loss", "seconds_per_step")


@dataclass(frozen=True)
class Result:
    """The fields of `result.json`."""

    model_sha256: str
    steps: int
    test_accuracy: float | None
    test_rmse: float | None
    convicted: list[int]
    local_computations: int
    tournament_symbols: int
    stand_ins: int
    seconds_per_step: float
    run_dir: str
    log_head: str
    """The last hash of the log. Keep it apart from the folder, for `bgc audit --expect`."""
    warnings: list[str] = field(default_factory=list)
    test_loss: float | None = None
    """Of a model that has neither an accuracy nor an error."""
    spot_checks: int = 0

    def state_dict(self) -> dict[str, Any]:
        """The trained tensors of a PyTorch model, for `module.load_state_dict`."""
        return load_state_dict(self.run_dir)


async def train_async(
    data: object = None,
    *,
    test_data: object = None,
    target: ColumnNames | None = None,
    task: str | None = None,
    test_fraction: float | None = None,
    drop: ColumnNames | None = None,
    categorical: ColumnNames | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
    sheet: str | None = None,
    raw_features: bool | None = None,
    model: Definition | None = None,
    loss: Callable[..., object] | None = None,
    optimizer: str | Callable[..., object] | None = None,
    scheduler: Callable[..., object] | None = None,
    collate_fn: Callable[[list[Any]], object] | None = None,
    steps: int | None = None,
    batch_size: int | str | None = None,
    micro_batch: int | None = None,
    lr: float | None = None,
    seed: int | None = None,
    portable: bool | None = None,
    local_steps: int | None = None,
    islands: int | None = None,
    outer_lr: float | None = None,
    outer_momentum: float | None = None,
    compress: bool | None = None,
    workers: int | None = None,
    tolerate: int | None = None,
    redundancy: int | None = None,
    assignment: PathLike | ArrayLike | None = None,
    attacks: Mapping[int, Adversary | str] | None = None,
    leaf: str | None = None,
    timeout: float | None = None,
    spot_check: float | None = None,
    threads: int | None = None,
    rebalance: bool | None = None,
    single: bool | None = None,
    listen: str | None = None,
    key: PathLike | None = None,
    authorized: PathLike | None = None,
    dask: "str | Client | None" = None,
    out: PathLike | None = None,
    resume: PathLike | None = None,
    checkpoint_every: int | None = None,
    on_event: Callable[[Record], None] | None = None,
    **unknown: Never,
) -> Result:
    """Train a model on workers that may lie. Mirrors `bgc train`; None means the default.

    `data` is a path, a data frame, a pair (features, targets), a map-style Dataset, or None for
    the embedded digits.
    `model` is a name, a torch.nn.Module, a `TorchModel` or a `GradientFunction`. `attacks` maps
    worker numbers to adversaries or their names. `on_event` is called with each log event.
    """
    async with open_run(data, given_options(locals(), "data"), own_loop=False) as run:
        return await complete(run)


async def complete(run: Run) -> Result:
    journal, folder = run.node.journal, run.node.folder
    finished = journal.history.finished
    if not finished or finished["steps"] < run.node.job.settings.steps:
        finished = await _train(run)
    facts = {name: finished[name] for name in Result.__annotations__ if name in finished}
    # The log writes 1.0 as 1.
    facts |= {name: float(facts[name]) for name in _FRACTIONS if facts.get(name) is not None}
    result = Result(**facts, run_dir=str(folder.path), log_head=finished["hash"])
    journal.log.sync()
    folder.save_result(vars(result))
    return result


train = blocking(train_async)


async def _save_checkpoint(node: MainNode, state: TrainingState, offload: Offload) -> None:
    """The log names it first, so whichever a crash leaves is one that the log knows."""
    arrays = await offload(lambda: state.checkpoint(node.journal.history))
    digest = await offload(lambda: arrays_sha256(arrays))
    node.journal.write("checkpoint", step=int(arrays["step"]), sha256=digest)
    await offload(node.journal.log.sync)
    await offload(lambda: node.folder.save(CHECKPOINT, arrays))


async def _train(run: Run) -> Record:
    node, every = run.node, run.operation.checkpoint_every
    job, journal, background = node.job, node.journal, node.background
    state, clock = await background(lambda: TrainingState(job)), background.clock
    if run.is_resumed:
        if node.folder.has(CHECKPOINT):
            await background(lambda: state.restore(node.folder.load(CHECKPOINT), journal.history))
        journal.step = state.step
        # A result beside an unfinished log would mean that the log was cut short.
        (node.folder.path / RESULT).unlink(missing_ok=True)
        journal.write("resumed", step=state.step, steps=job.settings.steps, format=LOG_FORMAT)

    async def checkpoint() -> float:
        """Returns when the next one is due, so that they take a small share of the time."""
        started = clock()
        await _save_checkpoint(node, state, background)
        return clock() + max(_CHECKPOINT_SECONDS, (clock() - started) / _CHECKPOINT_SHARE)

    due = await checkpoint()
    steps, timings = job.settings.steps, deque[float](maxlen=_TIMINGS_KEPT)
    between_evaluations = max(math.ceil(5 / job.settings.local_steps), steps // _EVALUATIONS)
    try:
        upcoming = background.start(partial(job.draw, state.step))
        await node.workers.set_up(await asyncio.wrap_future(upcoming), state.step_input)
        while (step := state.step) < steps:
            started, step_units = clock(), await asyncio.wrap_future(upcoming)
            if not job.settings.is_built_in:
                await background(partial(job.learner.check, state.parameters, step_units))
            # The next batch loads while the workers compute this one.
            upcoming = background.start(partial(job.draw, min(step + 1, steps - 1)))
            total = await node.total(step_units, state.step_input)
            try:
                warning = await background(partial(state.update, total))
            except DivergedError:
                await node.spot_check(total)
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
        with suppress(OSError):
            await _save_checkpoint(node, state, background.uninterrupted)
        raise
    except DivergedError as error:
        raise DivergedError(f"in step {journal.step}, {error}") from None

    await checkpoint()
    scores = await background(state.evaluate)
    arrays = state.model_file()
    node.folder.save(MODEL, arrays)
    return journal.write(
        "run_finished",
        steps=steps,
        model_sha256=arrays_sha256(section("parameters", arrays)),
        model_file_sha256=arrays_sha256(arrays),
        **scores,
        convicted=sorted(journal.history.convicted),
        **{name: journal.history.costs[name] for name in COSTS},
        seconds_per_step=round(statistics.median(timings or [journal.history.last_seconds]), 6),
        spot_checks=journal.history.spot_checks.count,
        warnings=journal.warnings,
    )
