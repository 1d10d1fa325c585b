"""Workers placed and restarted by Dask. Only their start goes through Dask, never a gradient."""

import secrets
import socket
import subprocess
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

from ..errors import InputError
from ..samples import Samples
from ..text import describe, listed, printable
from ..transport.identity import Door, Login, new_keys
from .orders import Crew, Orders, spawn
from .placement import Placement

RESTARTS = 5
_CONNECT_SECONDS, _FIRST_WORKER_SECONDS, _STOP_SECONDS = 10, 60, 3
_PATIENCE_SECONDS = 300.0


def spread(hosts: Mapping[str, str], count: int) -> list[str]:
    """Dask workers for `count` of ours. No host gets a second before every host has one."""
    by_host = defaultdict(list)
    for address, host in sorted(hosts.items()):
        by_host[host].append(address)
    turns = cycle([cycle(addresses) for addresses in by_host.values()])
    return [next(next(turns)) for _ in range(count)]


@dataclass(frozen=True)
class Sealed:
    """Orders whose key stays out of the arguments that Dask logs for a failed task."""

    text: str = field(repr=False)


def host_worker(orders: Sealed) -> None:
    """The Dask task: one worker process, for as long as the run wants it."""
    import distributed

    worker: Any = distributed.get_worker()
    key = worker.get_current_task()
    # It only waits on a process, so it gives its thread back to Dask.
    distributed.secede()  # type: ignore[no-untyped-call]
    with spawn(Orders.from_json(orders.text)) as process:
        try:
            while getattr(worker.state.tasks.get(key), "state", "cancelled") != "cancelled":
                with suppress(subprocess.TimeoutExpired):
                    if process.wait(0.2) in (0, InputError.exit_code):
                        return
                    raise RuntimeError(f"the worker process ended with status {process.returncode}")
        finally:
            process.kill()


class DaskCluster(Placement):
    def __init__(self, crew: Crew, client: Any, listen: str | None) -> None:
        self._crew, self._client, self._listen = crew, client, listen
        self._is_own_client = False
        self._futures: dict[int, Any] = {}
        self._crowding: list[str] = []
        blank = Login("", "", "")
        if not all(crew.orders(worker, blank, 0).is_text for worker in range(crew.size)):
            raise InputError(
                "Dask workers load their code by name. Give the model and each attack as "
                "FILE.py:NAME or MODULE:NAME, present on every host."
            )

    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Door:
        self._connect()
        self._workers = workers
        self._main_keys, self._keys = new_keys(), [new_keys() for _ in range(self._crew.size)]
        endpoint = self._listen or f"tcp://{self._own_address()}:*"
        return Door(endpoint, [public for public, _ in self._keys], self._main_keys[1])

    def _connect(self) -> None:
        try:
            import distributed
            from distributed.comm.addressing import get_address_host_port
        except ImportError:
            raise InputError("--dask needs the dask extra: pip install '.[dask]'") from None
        connect: Any = distributed.Client
        try:
            if isinstance(self._client, str):
                # A Client that fails on the address itself hangs while it is cleaned up.
                get_address_host_port(self._client)
                self._client = connect(self._client, timeout=_CONNECT_SECONDS, set_as_default=False)
                self._is_own_client = True
            elif not isinstance(self._client, connect) or self._client.asynchronous:
                raise InputError("dask= takes an address or a Client that is not asynchronous.")
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot use the Dask scheduler at {printable(self._client)}: {describe(error)}. "
                "Give the address that `dask scheduler` printed."
            ) from error
        try:
            self._client.wait_for_workers(1, timeout=_FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                "the Dask cluster has no workers. Start some with `dask worker`."
            ) from None

    def _own_address(self) -> str:
        """The address by which this machine reaches the scheduler. No packet is sent."""
        from distributed.comm.addressing import get_address_host_port

        scheduler = self._client.scheduler.address
        if scheduler.startswith("inproc://"):
            return "127.0.0.1"
        host, port = get_address_host_port(scheduler)
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)[0]
        with socket.socket(family, socket.SOCK_DGRAM) as probe:
            probe.connect(address)
            own: str = probe.getsockname()[0]
        return f"[{own}]" if family == socket.AF_INET6 else own

    def start(self, endpoint: str) -> None:
        from distributed.comm.addressing import get_address_host

        if endpoint.startswith(("tcp://0.0.0.0:", "tcp://[::]:")):
            endpoint = f"tcp://{self._own_address()}:{endpoint.rpartition(':')[2]}"
        hosts = {address: get_address_host(address) for address in self._client.nthreads()}
        places, run = spread(hosts, len(self._workers)), secrets.token_hex(4)
        for worker, place in zip(self._workers, places, strict=True):
            login = Login(endpoint, *self._keys[worker], self._main_keys[0])
            self._futures[worker] = self._client.submit(
                host_worker,
                Sealed(self._crew.orders(worker, login, _PATIENCE_SECONDS).to_json()),
                key=f"bgc-worker-{worker}-{run}",
                workers=[place],
                allow_other_workers=True,
                retries=RESTARTS,
            )
        counts = Counter(hosts[place] for place in places)
        if shared := [
            f"{count} on {printable(host)}" for host, count in counts.items() if count > 1
        ]:
            self._crowding = [
                f"workers share hosts ({listed(shared)}), so one bad host is several faulty "
                f"workers. Add hosts, or use a --tolerate of at least {max(counts.values())}."
            ]

    def may_come(self, worker: int) -> bool:
        return not self._futures[worker].done()

    def problems(self) -> list[str]:
        failed = {w: future for w, future in self._futures.items() if future.status == "error"}
        return [
            f"Dask could not run worker {worker}: {describe(future.exception())}. "
            "Is bgc-async installed on every host?"
            for worker, future in failed.items()
        ] + self._crowding

    def stop(self) -> None:
        if self._futures:
            import distributed

            with suppress(Exception):
                futures = list(self._futures.values())
                with suppress(TimeoutError):
                    distributed.wait(futures, timeout=_STOP_SECONDS)  # type: ignore[no-untyped-call]
                self._client.cancel(futures, force=True)
        if self._is_own_client:
            self._client.close()
