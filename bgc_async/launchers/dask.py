"""Workers placed on a Dask cluster. Only their start goes through Dask, never a gradient.

Each worker is a task that keeps one process alive. They go to distinct hosts first, among the Dask
workers that are there at the start. One whose host dies moves to the emptiest, however often, and
waits for a host if there is none. One whose process dies is restarted up to 5 times.

The main node listens on a free port of the address by which it reaches the scheduler, unless
`--listen` names another. A `tls://` scheduler needs the client's certificates in Dask's
configuration.
"""

import secrets
import socket
import threading
import time
from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from itertools import cycle
from typing import Any

from ..errors import InputError
from ..samples import Samples
from ..text import describe, listed, printable
from ..transport.identity import Listener, Login, new_keys
from .child import start_worker
from .placement import RESTARTS, Placement, ended_on_purpose
from .worker_config import LaunchPlan, WorkerConfig

_LOOK_SECONDS = 0.5
_CONNECT_SECONDS, _FIRST_WORKER_SECONDS, _STOP_SECONDS = 10, 60, 3
_PATIENCE_SECONDS = 300.0
_LEAVING = "closing_gracefully", "closing", "closed", "stopped", "failed"
"""A Dask worker in such a state may never hear that its task is cancelled."""


def spread(hosts: Mapping[str, str], count: int) -> list[str]:
    """Dask workers for `count` of ours. No host gets a second before every host has one."""
    by_host = defaultdict(list)
    for address, host in sorted(hosts.items()):
        by_host[host].append(address)
    turns = cycle([cycle(addresses) for addresses in by_host.values()])
    return [next(next(turns)) for _ in range(count)]


@dataclass(frozen=True)
class HiddenConfig:
    """A config whose key stays out of the arguments that Dask logs for a failed task."""

    text: str = field(repr=False)


def host_worker(config: HiddenConfig) -> None:
    """The Dask task: one worker process, for as long as the run wants it."""
    import distributed

    worker: Any = distributed.get_worker()
    key = worker.get_current_task()
    # It only waits on a process, so it gives its thread back to Dask.
    distributed.secede()  # type: ignore[no-untyped-call]
    with closing(start_worker(WorkerConfig.from_json(config.text))) as child:
        while getattr(worker.state.tasks.get(key), "state", "cancelled") != "cancelled":
            if worker.status.name in _LEAVING:
                raise distributed.Reschedule
            if (status := child.process.poll()) is not None:
                if ended_on_purpose(status):
                    return
                raise RuntimeError(f"the worker process ended with status {status}")
            time.sleep(0.2)


def _check_certificates(address: str) -> None:
    from distributed import Security

    security: Any = Security
    if address.startswith(("tls://", "wss://")):
        with suppress(OSError):
            if security().get_connection_args("client")["ssl_context"]:
                return
        raise InputError(
            f"{printable(address)} needs certificates that can be read. Set ca-file, client.cert "
            "and client.key under distributed.comm.tls in Dask's configuration, or pass a Client."
        )


class DaskCluster(Placement):
    def __init__(self, plan: LaunchPlan, client: Any, listen: str | None) -> None:
        self._plan, self._client, self._listen = plan, client, listen
        self._is_own_client = False
        self._futures: dict[int, Any] = {}
        self._places: dict[int, str] = {}
        self._deaths: Counter[int] = Counter()
        self._has_hosts = True
        self._news = deque[str]()
        self._is_over = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name="bgc-dask", daemon=True)
        blank = Login("", "", "")
        if not all(plan.config(worker, blank, 0).is_text for worker in range(plan.size)):
            raise InputError(
                "Dask workers load their code by name. Give the model and each attack as "
                "FILE.py:NAME or MODULE:NAME, present on every host."
            )

    def prepare(self, workers: Sequence[int], samples: Samples | None) -> Listener:
        self._connect()
        self._workers = workers
        self._main_keys, self._keys = new_keys(), [new_keys() for _ in range(self._plan.size)]
        endpoint = self._listen or f"tcp://{self._own_address()}:*"
        return Listener(endpoint, [public for public, _ in self._keys], self._main_keys[1])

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
                _check_certificates(self._client)
                self._client = connect(self._client, timeout=_CONNECT_SECONDS, set_as_default=False)
                self._is_own_client = True
            elif not isinstance(self._client, connect) or self._client.asynchronous:
                raise InputError("dask= takes an address or a Client that is not asynchronous.")
        except InputError:
            raise
        except (OSError, ValueError, TypeError, RuntimeError) as error:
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
        if endpoint.startswith(("tcp://0.0.0.0:", "tcp://[::]:")):
            endpoint = f"tcp://{self._own_address()}:{endpoint.rpartition(':')[2]}"
        self._endpoint, hosts = endpoint, self._hosts()
        for worker, place in zip(self._workers, spread(hosts, len(self._workers)), strict=True):
            self._submit(worker, place)
        self._tell_of_crowding(hosts)
        self._keeper.start()

    def _hosts(self) -> dict[str, str]:
        from distributed.comm.addressing import get_address_host

        return {address: get_address_host(address) for address in self._client.nthreads()}

    def _submit(self, worker: int, place: str) -> None:
        login = Login(self._endpoint, *self._keys[worker], self._main_keys[0])
        self._places[worker] = place
        self._futures[worker] = self._client.submit(
            host_worker,
            HiddenConfig(self._plan.config(worker, login, _PATIENCE_SECONDS).to_json()),
            key=f"bgc-worker-{worker}-{secrets.token_hex(4)}",
            workers=[place],
        )

    def _tell_of_crowding(self, hosts: Mapping[str, str]) -> None:
        counts = Counter(hosts[place] for place in self._places.values() if place in hosts)
        if shared := [f"{n} on {printable(host)}" for host, n in counts.items() if n > 1]:
            self._news.append(
                f"workers share hosts ({listed(shared)}), so one bad host is several faulty "
                f"workers. Add hosts, or use a --tolerate of at least {max(counts.values())}."
            )

    def _keep(self) -> None:
        """Dask's own retries end at a fourth dead host, and miss hosts that come after the last."""
        while not self._is_over.wait(_LOOK_SECONDS):
            try:
                self._look()
            except Exception as error:
                if self._client.status == "closed":
                    self._news.append(f"Dask no longer restarts workers: {describe(error)}")
                    return

    def _look(self) -> None:
        hosts, before = self._hosts(), dict(self._places)
        if self._has_hosts and not hosts:
            self._news.append("the Dask cluster has no workers. Ours start again when it has one.")
        self._has_hosts = bool(hosts)
        for worker, place in before.items() if hosts else ():
            future = self._futures[worker]
            if future.status != "finished" and (future.done() or place not in hosts):
                self._restart(worker, hosts)
        if self._places.items() - before.items():
            self._tell_of_crowding(hosts)

    def _restart(self, worker: int, hosts: Mapping[str, str]) -> None:
        from distributed import KilledWorker

        future = self._futures[worker]
        error = future.exception() if future.status == "error" else None
        self._deaths[worker] += error is not None and not isinstance(error, KilledWorker)
        if error and self._deaths[worker] > RESTARTS:
            del self._places[worker]
            self._news.append(
                f"Dask could not run worker {worker}, and does not start it again: "
                f"{describe(error)}. Is bgc-async installed on every host?"
            )
            return
        self._client.cancel([future], force=True)
        others = [place for other, place in self._places.items() if other != worker]
        load = Counter([*others, *map(hosts.get, others)])
        self._submit(worker, min(hosts, key=lambda place: (load[hosts[place]], load[place], place)))

    def may_come(self, worker: int) -> bool:
        return worker in self._places and self._futures[worker].status != "finished"

    def tend(self) -> list[str]:
        return [self._news.popleft() for _ in range(len(self._news))]

    def stop(self) -> None:
        self._is_over.set()
        if self._keeper.is_alive():
            self._keeper.join(_STOP_SECONDS)
        futures, deadline = list(self._futures.values()), time.monotonic() + _STOP_SECONDS
        while time.monotonic() < deadline and not all(future.done() for future in futures):
            time.sleep(0.05)
        if futures:
            with suppress(Exception):
                self._client.cancel(futures, force=True)
        if self._is_own_client:
            self._client.close()
