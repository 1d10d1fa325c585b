"""Which launcher and which keys a run's options ask for."""

from contextlib import ExitStack, suppress
from pathlib import Path

from ..errors import BgcError, InputError
from ..launchers.dask import DaskCluster
from ..launchers.local import LocalProcesses
from ..launchers.placement import Placement
from ..launchers.remote import RemoteHosts, RunKeys
from ..launchers.worker_config import LaunchPlan
from ..store.fleets import FleetFolder
from ..store.log import Record
from ..store.members import Member
from ..transport.identity import (
    check_endpoint,
    new_keys,
    read_authorized,
    read_key_pair,
    read_signing_key,
)
from ..transport.keyring import kept_path
from .job.request import Request

_NO_OPEN_DOOR = (
    "there is no unauthenticated mode. For invited workers, give --listen and --workers. For keys "
    "from `bgc keygen`, give all of --listen, --key and --authorized."
)


def choose_placement(request: Request, keys: RunKeys | None) -> Placement:
    operation = request.operation
    if operation.listen:
        check_endpoint(operation.listen, "--listen")
    if keys and operation.listen:
        if operation.attacks:
            raise InputError("remote workers choose their own attack: give --attack NAME there.")
        return RemoteHosts(operation.listen, keys)
    model = None if request.settings.is_built_in else request.model
    plan = LaunchPlan(request.settings.workers, model, operation.attacks or {})
    if operation.dask is not None:
        return DaskCluster(plan, operation.dask, operation.listen)
    return LocalProcesses(plan)


def open_fleet(request: Request, own_loop: bool, stack: ExitStack) -> FleetFolder | None:
    """A loop of the user's own cannot be resumed, so one that names no fleet gets a hidden one."""
    operation = request.operation
    if request.settings.single:
        return None
    if operation.fleet:
        if not operation.listen or operation.key or operation.authorized or operation.dask:
            raise InputError(
                "a fleet has invited workers, and a key of its own. Give --listen, and leave out "
                "--key, --authorized and --dask."
            )
        return stack.enter_context(FleetFolder.locked(Path(operation.fleet)))
    if own_loop and operation.listen and operation.dask is None:
        with suppress(BgcError):
            path = kept_path("fleet", f"{operation.listen} {operation.key} {Path.cwd()}")
            fleet = stack.enter_context(FleetFolder.locked(path))
            fleet.is_kept = False
            return fleet
    return None


def read_run_keys(
    request: Request, header: Record | None, fleet: FleetFolder | None
) -> RunKeys | None:
    """None for a run whose workers have no keys of their own. `header` opens a resumed log."""
    keys = None if request.settings.single else _read(request, header, fleet)
    if header and (keys and keys.by_name) != header["keys"]:
        raise InputError(
            "cannot resume with other keys than the run began with. Restore its own --authorized, "
            "if it had any. `bgc invite` adds workers."
        )
    return keys


def _read(request: Request, header: Record | None, fleet: FleetFolder | None) -> RunKeys | None:
    operation = request.operation
    names_keys = operation.key or operation.authorized
    if operation.dask is not None and names_keys:
        raise InputError("--dask makes its own keys for the run. Leave out --key and --authorized.")
    if operation.dask is not None or not (operation.listen or names_keys):
        return None
    if not operation.listen or (operation.authorized and not operation.key):
        raise InputError(_NO_OPEN_DOOR)
    if not (operation.authorized or header or "workers" in request.given):
        raise InputError(_NO_OPEN_DOOR)
    if fleet and not operation.key:
        return RunKeys(*read_key_pair(fleet.key), [])
    if not operation.key:
        if header:
            return RunKeys(header["main_key"], None, [])
        return RunKeys(*new_keys(), [], is_new=True)
    public, secret = read_key_pair(Path(operation.key))
    if not operation.authorized:
        return RunKeys(public, secret, [])
    folder = Path(operation.authorized)
    listed = [
        Member(name, key, read_signing_key(folder / f"{name}.key"))
        for name, key in read_authorized(folder, public).items()
    ]
    return RunKeys(public, secret, listed)
