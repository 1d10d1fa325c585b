"""Which placement a run's options ask for."""

from ..errors import InputError
from ..job.request import Request
from ..transport.identity import check_endpoint
from .dask import DaskCluster
from .local import LocalProcesses
from .placement import Placement
from .remote import RemoteHosts, RunKeys
from .worker_config import LaunchPlan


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
