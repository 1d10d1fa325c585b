"""Which launcher and which keys a run's options ask for."""

from pathlib import Path

from ..errors import InputError
from ..launchers.dask import DaskCluster
from ..launchers.local import LocalProcesses
from ..launchers.placement import Placement
from ..launchers.remote import RemoteHosts, RunKeys
from ..launchers.worker_config import LaunchPlan
from ..store.log import Record
from ..store.members import Member
from ..transport.identity import (
    check_endpoint,
    new_keys,
    read_authorized,
    read_key_pair,
    read_signing_key,
)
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


def read_run_keys(request: Request, header: Record | None) -> RunKeys | None:
    """None for a run whose workers have no keys of their own. `header` opens a resumed log."""
    keys = None if request.settings.single else _read(request, header)
    if header and (keys and keys.by_name) != header["keys"]:
        raise InputError(
            "cannot resume with other keys than the run began with. Restore its own --authorized, "
            "if it had any. `bgc invite` adds workers."
        )
    return keys


def _read(request: Request, header: Record | None) -> RunKeys | None:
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
