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

import numpy as np
from numpy.typing import ArrayLike

from ..adversaries import Adversary
from ..digests import arrays_sha256
from ..errors import BgcError, DivergedError
from ..host.blocking import blocking
from ..main_node.main_node import MainNode
from ..main_node.opening import Run, open_run
from ..main_node.resuming import first_state
from ..main_node.training_state import EVALUATION_SAMPLES, TrainingState
from ..models.definitions import Definition
from ..options import ColumnNames, PathLike, given_options
from ..protocol.answers import Offload
from ..store.folder import CHECKPOINT, MODEL, section
from ..store.history import COSTS
from ..store.log import Record
from ..store.own_runs import remember
from .predict import state_dict_of

if TYPE_CHECKING:
    from distributed import Client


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
    """The steps taken, those before a resume included."""
    test_accuracy: float | None
    """From 0 to 1, for classes."""
    test_rmse: float | None
    """In the target's units, for a regression."""
    convicted: list[int]
    """The workers that were shown to be faulty, sorted."""
    local_computations: int
    """c: units that the main node computed to settle disputes, or to check a vote."""
    tournament_symbols: int
    """κ: numbers that workers sent in tournaments."""
    stand_ins: int
    """Responses that the main node computed for absent workers."""
    seconds_per_step: float
    """The median, without start-up and evaluation."""
    run_dir: str
    """The run's folder."""
    log_head: str
    """The last hash of the log. Keep it apart from the folder, for `bgc audit --expect`."""
    warnings: list[str] = field(default_factory=list)
    """What the run warned of."""
    test_loss: float | None = None
    """Of a model that has neither an accuracy nor an error."""
    spot_checks: int = 0
    """Steps that the main node computed again."""
    doubt: str | None = None
    """Why the model may be wrong, if more than s workers were convicted over the whole run."""

    def state_dict(self) -> dict[str, Any]:
        """The trained tensors of a PyTorch model, for `module.load_state_dict`."""
        return state_dict_of(self.run_dir, self.model_sha256)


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
    """Train a model on workers that may lie, as `bgc train` does.

    Each flag of that command is the keyword of the same name, and None means the default. The
    arguments up to `compress` shape the model. Those from `workers` on never change a bit of it. A
    run that took Python objects needs them again to be resumed, replayed or to predict.

    Args:
        data: A path, a data frame, a pair (features, targets), or a map-style PyTorch Dataset. The
            default is the embedded digits.
        test_data: The same, to score the model on. The default is a seeded part of `data`.
        target: The column to predict, by default the last. Several make a regression. Names match
            whatever their case, spaces, underscores and hyphens. Without a header they are 1, 2,
            ...
        task: "classification" or "regression". By default it is inferred from the target.
        test_fraction: The part that is held out if there is no test data (0.2).
        drop: Columns to ignore.
        categorical: Columns to encode one-hot, although they hold numbers.
        missing: What stands for a gap, in any column and in the target, beside the usual markers.
        separator: Of the cells in a text file: a character, "tab", or "space" for any run of spaces
            and tabs.
        encoding: Of a text file, where its bytes leave that open.
        decimal: The decimal mark, "." or ",", where the numbers leave that open.
        header: Whether the first row holds names, where the file leaves that open.
        sheet: Of a workbook. The default is the one that has the target.
        raw_features: Leave the numbers unscaled.
        model: "linear", "logistic", or hidden widths such as "mlp:256,128" with ReLU ("mlp:64").
            Your own is a `torch.nn.Module`, a `TorchModel` or a `GradientFunction`, or a function
            that returns one, named as "FILE.py:FACTORY" or "MODULE:FACTORY".
        loss: For a module, `loss(output, targets)`. The default is cross-entropy for classes, and
            else the mean squared error.
        optimizer: "adam" (the default), "sgd", or "momentum" at 0.9. For a module, also a function
            from its parameters to an optimiser.
        scheduler: For a module, a function from the optimiser to a scheduler.
        collate_fn: Makes a batch of a Dataset's items, as in a `DataLoader`.
        steps: Verified steps to take (500). With `resume`, more carry a run on, finished or not.
        batch_size: Samples in a step (256), or "full". Each epoch is shuffled anew, and drops its
            short remainder. For your own model on files or arrays, whole micro-batches are
            shuffled.
        micro_batch: Samples in a unit of your own model: 64, or the batch's largest divisor below.
        lr: The learning rate. Adam's is 0.01 for "linear" and "logistic", 0.002 for an MLP, and
            0.001 for your own model or an MLP with local steps. SGD's is 0.05, and momentum's 0.01.
        seed: Decides the split, the first weights, the batches and dropout (0).
        portable: Make a PyTorch model give the same bits on any x86 or ARM CPU.
        local_steps: H, the optimiser steps between two exchanges (1). `steps` counts the exchanges.
        islands: K, the copies that share each batch under local steps: 4, or the batch's largest
            divisor below.
        outer_lr: The rate of the Nesterov step on the islands' mean change (0.7).
        outer_momentum: The momentum of that step (0.7).
        compress: With local steps, send a few bits a parameter each way.
        workers: n, the number of workers (7), up to 1,000.
        tolerate: s, how many of them may be faulty (2).
        redundancy: u. Each sample goes to s + u workers, so that u − 1 may be late for free (1).
        assignment: Who holds which samples: "cyclic" (the default); "balanced", which sends the
            fewest bytes and follows the workers' speeds; "fractional"; "random"; or a 0/1 matrix or
            its file, which then fixes n and u.
        attacks: For a drill, an adversary or its name for some workers, by number. The flag is
            `--attack WORKERS=NAME[,key=value...]`.
        leaf: How a tournament ends. The main node computes the unit ("compute", the default), or
            its holders "vote", as in the paper. A run checks a vote before it convicts, so that
            saves no work.
        timeout: The longest wait for a worker, in seconds, times H·K under local steps. By default,
            waits follow the work.
        spot_check: The chance that the main node also computes a whole step: 0.01, or 0 if no fault
            is tolerated.
        threads: Cores for what the main node computes itself, and so for `single`. The default is
            1, or for a built-in model left to BLAS. It is not stored.
        rebalance: Assign the data afresh after a conviction, or a lasting absence or change of
            speed. It is off unless all workers are invited.
        single: Use no workers, and train the same model in this process.
        listen: Wait for workers on other machines, at "tcp://HOST:PORT".
        key: The main node's `.key_secret` file. By default one is made and kept for you.
        authorized: A folder with the `.key` of each worker that needs no invitation.
        dask: A Dask `Client`, or a scheduler's address, on which to place the workers.
        out: The run's folder ("logs/<time>"). An earlier run is never overwritten.
        resume: The folder of a run to continue, with its stored settings. Unless you started it on
            this machine, name its data, model and addresses again.
        checkpoint_every: Steps between checkpoints. The default is about 5 seconds.
        on_event: Called with each event of the log, and with `opened`, `waiting` and `inner_steps`.
            Without it, warnings go to the logger `bgc_async`.

    Examples:
        >>> result = bgc_async.train(steps=20, workers=3, tolerate=1, attacks={1: "sign-flip"})
        >>> result.convicted
        [1]
        >>> result.model_sha256 == bgc_async.train(steps=20, single=True).model_sha256
        True
    """
    async with open_run(data, given_options(locals(), "data"), own_loop=False) as run:
        return await complete(run)


async def complete(run: Run) -> Result:
    journal, folder = run.node.journal, run.node.folder
    finished = journal.history.finished
    if not finished or finished["steps"] < run.node.job.settings.steps or journal.history.doubt:
        finished = await _train(run)
    facts = {name: finished[name] for name in Result.__annotations__ if name in finished}
    # The log writes 1.0 as 1.
    facts |= {name: float(facts[name]) for name in _FRACTIONS if facts.get(name) is not None}
    facts["doubt"] = doubt.text if (doubt := journal.history.doubt) else None
    result = Result(**facts, run_dir=str(folder.path), log_head=finished["hash"])
    journal.log.sync()
    folder.flush()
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
    node, every = run.node, run.request.operation.checkpoint_every
    job, journal, background = node.job, node.journal, node.background
    (state, kept_until), clock = await first_state(run), background.clock

    async def checkpoint() -> float:
        """Returns when the next one is due, so that they take a small share of the time."""
        started = clock()
        if state.step >= kept_until:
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
        with suppress(BgcError):
            if state.step >= kept_until:
                await _save_checkpoint(node, state, background.uninterrupted)
        raise
    except DivergedError as error:
        raise DivergedError(f"in step {journal.step}, {error}") from None

    await checkpoint()
    scores = await background(state.evaluate)
    arrays = state.model_file()
    if doubt := journal.history.doubt:
        arrays["doubt"] = np.array(doubt.text)
    node.folder.save(MODEL, arrays)
    digest = arrays_sha256(arrays)
    remember(digest, {"model": factory} if (factory := run.request.factory) else {})
    return journal.write(
        "run_finished",
        steps=steps,
        model_sha256=arrays_sha256(section("parameters", arrays)),
        model_file_sha256=digest,
        **scores,
        convicted=sorted(journal.history.convicted),
        **{name: journal.history.costs[name] for name in COSTS},
        seconds_per_step=round(statistics.median(timings or [journal.history.last_seconds]), 6),
        spot_checks=journal.history.spot_checks,
        warnings=list(journal.history.warnings),
    )
