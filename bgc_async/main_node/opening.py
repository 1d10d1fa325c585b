"""Opening and closing a run, in an order that leaves nothing behind wherever it fails."""

import asyncio
import math
import random
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import (
    AbstractAsyncContextManager,
    AsyncExitStack,
    ExitStack,
    asynccontextmanager,
    closing,
)
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

from threadpoolctl import threadpool_limits

from ..coding import field
from ..coding.assignments import GENERATORS
from ..coding.code import Code
from ..data import Doubt
from ..errors import DivergedError, InputError, TooManyFaultsError
from ..host.allocator import keeping_freed_memory
from ..host.files import WriteError
from ..launchers.placement import Placement
from ..launchers.remote import RunKeys
from ..models.hosted import open_learner
from ..models.script import refuse_as_a_worker
from ..store.control import serving
from ..store.folder import CHECKPOINT, LOG, RunFolder, check_unused, next_unused
from ..store.history import History, describe_code, read_history, recorded_code
from ..store.journal import Journal, log_warnings
from ..store.log import LOG_FORMAT, LogWriter, Record
from ..store.own_runs import remember
from ..text import printable
from ..transport.identity import Listener
from ..transport.links import LinkEvents, Links
from ..transport.router import Router
from ..version import __version__
from .background import Background
from .job.job import Job, MakeLearner
from .job.preparation import prepare
from .job.request import Request, make_request
from .job.settings import stored_source
from .launching import choose_placement, open_fleet, read_run_keys
from .owner import answer
from .reminders import reminding
from .session import Session
from .spot_checks import DEFAULT_CHANCE, SpotChecks
from .workers.deadlines import SURGE, Deadlines
from .workers.fleet import Fleet
from .workers.rebalancing import first_code

_UNLIKE_CPUS = (
    "workers whose CPU or PyTorch differs from this machine's will be turned away. "
    "With --portable, any CPU gives the same bits."
)
_THREADED_FROM, _LARGE_FROM = 50_000, 1 << 22
_LEAST_PATIENCE = 60.0
_FINAL_REASONS: dict[type, str] = {DivergedError: "diverged", TooManyFaultsError: "too-many-faults"}


@dataclass(frozen=True)
class Host:
    """What a run takes from its machine, beside the loop's clock. The simulator has its own."""

    background: Callable[[], Background] = Background
    placement: Callable[[Request, RunKeys | None], Placement] = choose_placement
    links: Callable[[Listener, int, LinkEvents], Links] = Router
    random: Callable[[], float] = random.SystemRandom().random
    control: Callable[
        [RunFolder, Callable[[Record], Record]], AbstractAsyncContextManager[None]
    ] = serving
    learner: MakeLearner = open_learner


@asynccontextmanager
async def open_session(
    data: object, options: Mapping[str, Any], own_loop: bool, host: Host | None = None
) -> AsyncIterator[Session]:
    try:
        async with AsyncExitStack() as stack:
            session = await _open(stack, host or Host(), data, options, own_loop)
            try:
                yield session
                if own_loop:
                    session.finish(**session.closing_facts())
            except BaseException as error:
                _record_stop(session, error)
                raise
            _take_leave(session, "the run has ended.")
    except WriteError as error:
        if own_loop:
            raise
        raise WriteError(f"{error} The run can then be continued with --resume.") from error


def _take_leave(session: Session, text: str) -> None:
    stored = session.journal.fleet
    if stored and not stored.is_kept:
        stored.disband()
    if fleet := session.fleet:
        fleet.is_kept = bool(stored and stored.is_kept)
        fleet.farewell = f"{text} Waiting for the fleet's next run." if fleet.is_kept else text


def _record_stop(session: Session, error: BaseException) -> None:
    reason = _FINAL_REASONS.get(type(error))
    header = session.journal.history.header
    # Otherwise workers wait for a resume or a restart. Only those with keys can serve a restart.
    if reason or (header and header["own_loop"] and not session.journal.history.is_keyed):
        _take_leave(session, f"the run has stopped: {printable(error) or 'it was interrupted.'}")
    if isinstance(error, asyncio.CancelledError | KeyboardInterrupt):
        reason = "interrupted"
    if not session.journal.history.finished:
        session.journal.write("run_stopped", reason=reason or "error", text=printable(error))


async def _open(
    stack: AsyncExitStack, host: Host, data: object, options: Mapping[str, Any], own_loop: bool
) -> Session:
    refuse_as_a_worker()
    history, folder, log = History(), None, None
    if options.get("resume") is not None:
        folder, history, log = _reopen(stack, options)
    request = make_request(data, options, history.header)
    operation, code = request.operation, None
    stored, out = open_fleet(request, own_loop, stack.enter_context(ExitStack())), operation.out
    if out and own_loop and stored and stored.run:
        # A restart, or a later block, has the options of the run before it.
        out = next_unused(out)
    if out and not folder:
        check_unused(Path(out), can_resume=not own_loop)
    keys = read_run_keys(request, history.header, stored)
    if keys and not (keys.listed or history.header or "rebalance" in request.given):
        # Invited machines come and go.
        request = replace(request, settings=replace(request.settings, rebalance=True))
    if history.assignment:
        code = recorded_code(history.assignment)
    elif not request.settings.single:
        if (
            history.header
            and request.assignment is None
            and request.settings.assignment not in GENERATORS
        ):
            raise InputError("the run stopped before it logged its --assignment. Give that again.")
        settings, code = first_code(request, len(keys.listed) or None if keys else None)
        request = replace(request, settings=settings)
    is_over = history.finished and history.finished["steps"] == request.settings.steps
    placement = host.placement(request, keys) if code and (history.doubt or not is_over) else None

    # The job's processes end after the background thread, which may be using them.
    last = stack.enter_context(ExitStack())
    background = stack.enter_context(closing(host.background()))
    with reminding(operation.on_event or log_warnings, "loading the data and the model"):
        job = await background(lambda: prepare(request, last, host.learner))
    # Workers build the same model before they can answer anything.
    patience = operation.timeout or max(_LEAST_PATIENCE, SURGE * background.busy)
    if history.header:
        job.check_against(history.header)
    elif (
        code and (held := job.resident) and code.shares > max(len(held.numbers), len(code.workers))
    ):
        raise InputError(
            f"the assignment has {code.shares} columns, and there are only {len(held.numbers)} "
            "training units to share out. Give it at most that many."
        )
    if not job.settings.is_built_in:
        job.executor.use_cores(operation.threads or 1)
    elif operation.threads or placement or job.executor.traits.largest_dimension < _THREADED_FROM:
        # Idle BLAS threads spin, and only a large model in one process repays them.
        stack.enter_context(threadpool_limits(operation.threads or 1, user_api="blas"))
    if job.executor.traits.largest_dimension >= _LARGE_FROM and not own_loop:
        stack.enter_context(keeping_freed_memory())
    facts = {"format": LOG_FORMAT, "version": __version__, "modulus": str(field.MODULUS)}
    facts |= request.describe() | job.describe()
    fleet = None
    if placement and code:
        for invitation in stored.entries if stored else ():
            placement.expect(invitation)
        fleet = _start_workers(
            stack, host, placement, job, code, history, operation.timeout, patience
        )

    if folder is None or log is None:
        if keys and not own_loop:
            keys.keep()
        folder = RunFolder.create(out)
        log = _open_log(stack, folder, stack.enter_context(folder.locked_log()), history)
        check_unused(folder.path, can_resume=not own_loop)
    journal, is_resumed = Journal(log, history, operation.on_event), history.header is not None
    if stored:
        journal.fleet, stored.listen, stored.run = stored, operation.listen or "", str(folder.path)
        stored.save()
    if not is_resumed:
        facts |= {"main_key": keys.public} if keys else {}
        journal.write("run_started", **facts, own_loop=own_loop, keys=keys and keys.by_name)
        log.sync()
        for note in job.notes:
            journal.notice("doubt" if isinstance(note, Doubt) else "data", None, str(note))
        is_remote = keys or (placement and operation.dask is not None)
        is_on_cpus = job.executor.traits.kernels and "device" not in job.executor.spec
        if is_remote and is_on_cpus and not job.settings.portable:
            journal.notice("advice", None, _UNLIKE_CPUS)
    assert history.header
    remember(history.header["hash"], request.names())
    if code and not history.assignment and job.settings.assignment != "balanced":
        journal.write("assignment", step=0, **describe_code(code))
    if fleet:
        fleet.members.on_notice = journal.notice
    journal.show({"event": "opened", "run_dir": str(folder.path), "header": history.header})
    chance = operation.spot_check
    if chance is None:
        # --tolerate 0 asks for no protection, as in a drill that shows what an attack does.
        chance = DEFAULT_CHANCE if job.settings.tolerate else 0.0
    session = Session(
        job,
        folder,
        journal,
        background,
        fleet,
        placement,
        SpotChecks(chance, host.random),
        request,
        is_resumed,
    )
    try:
        await stack.enter_async_context(
            host.control(folder, partial(answer, session, keys.public if keys else None))
        )
    except OSError as error:
        text = f"`bgc invite`, `dismiss` and `status` cannot reach this run: {printable(error)}."
        if keys and not keys.listed:
            raise InputError(text) from error
        journal.notice("advice", None, text)
    return session


def _reopen(
    stack: AsyncExitStack, options: Mapping[str, Any]
) -> tuple[RunFolder, History, LogWriter]:
    folder = RunFolder.existing(options["resume"])
    if options.get("out") is not None and stored_source(options["out"]) != str(folder.path):
        raise InputError("a resumed run stays in its own folder. Leave out --out.")
    file = stack.enter_context(folder.locked_log())
    history, reader = read_history(folder)
    if history.header and history.header["own_loop"]:
        raise InputError("this run was driven by a loop of the user's own, and cannot be resumed.")
    file.truncate(reader.size)
    return folder, history, _open_log(stack, folder, file, history)


def _open_log(
    stack: AsyncExitStack, folder: RunFolder, file: BinaryIO, history: History
) -> LogWriter:
    log = LogWriter(file, folder.path / LOG, history.head)

    @stack.callback
    def write_what_waits() -> None:
        folder.release_reserve()
        try:
            log.sync()
        except WriteError:
            if history.doubt and folder.has(CHECKPOINT):
                # The log cannot tell a resume of the doubt, so nothing is left to resume from.
                folder.rename(CHECKPOINT, f"doubted-{CHECKPOINT}")
            raise
        folder.flush()

    return log


def _start_workers(
    stack: AsyncExitStack,
    host: Host,
    placement: Placement,
    job: Job,
    code: Code,
    history: History,
    timeout: float | None,
    patience: float,
) -> Fleet:
    workers = [w for w in range(job.settings.workers) if w not in history.gone]
    stack.callback(placement.stop)
    # Before the socket listens: workers are knocking already, and one that is refused gives up.
    for invitation in history.members.expiries:
        placement.expect(invitation)
    for worker in history.members.redeemed.values():
        placement.admit(history.members.everyone[worker])
    if job.recipe:
        placement.provide(job.recipe)
    listener = placement.prepare(workers, job.resident.samples if job.resident else None)
    open_links = partial(host.links, listener, 8 * job.executor.traits.largest_dimension)
    clock = asyncio.get_running_loop().time
    deadlines = Deadlines((timeout or math.inf) * job.settings.passes, placement.crowding)
    fleet = Fleet(open_links, clock, code, deadlines, patience)
    fleet.members.is_assigned = bool(history.assignment) or job.settings.assignment != "balanced"
    slowness = (history.assignment or {}).get("slowness", {})
    fleet.speeds.slowness = {int(worker): slow for worker, slow in slowness.items()}
    stack.push_async_callback(fleet.aclose)
    placement.start(fleet.links.endpoint)
    return fleet
