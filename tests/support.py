"""Running the command as a user would, and looking at what it leaves."""

import functools
import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import psutil
import pytest

import bgc_async
from bgc_async.main_node.job.preparation import prepare
from bgc_async.main_node.job.request import make_request
from bgc_async.models.building import build_learner
from bgc_async.transport.identity import write_keys

ROOT = Path(__file__).parents[1]
BGC = [sys.executable, "-m", "bgc_async"]
NOT_ROOT = "network namespaces need root"
PLUG_INS = ROOT / "tests/plug_ins.py"


def mostly_slow(cases, *quick):
    """A sweep of which `make test` runs only the `quick` cases."""
    return [pytest.param(case, marks=[pytest.mark.slow] * (case not in quick)) for case in cases]


def mostly_long(cases, *slow, quick=()):
    """A sweep of which CI runs only the `slow` and the `quick` cases."""

    def marks(case):
        if case in quick:
            return []
        return [pytest.mark.slow if case in slow else pytest.mark.long]

    return [pytest.param(case, marks=marks(case)) for case in cases]


def environment(**extra):
    path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
    return os.environ | {"PYTHONPATH": path} | {name: str(v) for name, v in extra.items()}


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    options = {"env": environment(), "timeout": 200} | options
    return subprocess.run(command, capture_output=True, text=True, **options)


def bgc(*arguments, **options):
    return python("-m", "bgc_async", *arguments, **options)


def flags(options):
    pairs = [(f"--{name.replace('_', '-')}", value) for name, value in options.items()]
    return [flag if value is True else f"{flag}={value}" for flag, value in pairs]


@functools.cache
def single_digest(**options):
    """The oracle: the same training in one process."""
    with tempfile.TemporaryDirectory() as folder:
        return bgc_async.train(single=True, out=folder, **options).model_sha256


def job_here(data, **options):
    """Its model computes in this process, where a test can look inside it."""
    return prepare(make_request(data, options), ExitStack(), build_learner)


def events(run, *kinds):
    log = Path(run, "audit.jsonl")
    lines = log.read_bytes().split(b"\n")[:-1] if log.exists() else []
    return [event for event in map(json.loads, lines) if not kinds or event["event"] in kinds]


def last_step(run):
    """Cheap enough to poll."""
    with suppress(FileNotFoundError), Path(run, "audit.jsonl").open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - 16384))
        for line in reversed(file.read().split(b"\n")[:-1]):
            if line.startswith(b'{"event":"step"'):
                return json.loads(line)["step"]
    return -1


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


def is_alive(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def processes_below(parent=None, name="bgc-"):
    """Living workers and executors, in the order of their starts."""
    found = []
    for process in (parent or psutil.Process()).children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if process.name().startswith(name) and is_alive(process):
                found.append(process)
    return sorted(found, key=lambda one: (one.create_time(), one.pid))


def spawned_workers():
    return {one.pid for one in processes_below(name="bgc-worker")}


class Started:
    """A command in the background. Its output goes to files, so it never blocks on a pipe."""

    def __init__(self, command, folder, env):
        self._out, self._err = (Path(tempfile.mkdtemp(dir=folder), name) for name in ("out", "err"))
        with self._out.open("w") as out, self._err.open("w") as err:
            self.process = psutil.Popen(list(map(str, command)), stdout=out, stderr=err, env=env)

    @property
    def stderr(self):
        return self._err.read_text()

    def wait(self, seconds=120):
        return self.process.wait(seconds)

    def result(self):
        assert self.wait() == 0, self.stderr
        return json.loads(self._out.read_text())

    def workers(self):
        """Local workers, in the order of their numbers."""
        return processes_below(self.process, "bgc-worker")

    def kill(self):
        with suppress(psutil.NoSuchProcess):
            self.process.kill()
        self.wait()


class Stage(ExitStack):
    """Starts commands in a folder, with its own temporary folder, and ends them on leaving."""

    def __init__(self, folder, is_patient=False):
        super().__init__()
        self._is_patient = is_patient
        self.folder, self.run = Path(folder), Path(folder, "run")
        self.temporary = Path(self.enter_context(tempfile.TemporaryDirectory(prefix="t")))

    def start(self, *command, **variables):
        started = Started(command, self.folder, environment(TMPDIR=self.temporary, **variables))
        self.callback(started.kill)
        return started

    def bgc(self, *arguments, prefix=(), python=sys.executable, **variables):
        module = "tests.patient" if self._is_patient and arguments[0] == "train" else "bgc_async"
        return self.start(*prefix, python, "-m", module, *arguments, **variables)

    def reserve_port(self, host="127.0.0.1"):
        """Binds to port 0 and stays bound, so that the system gives the port to nobody else.

        The socket never listens. On Linux, a server that sets SO_REUSEADDR, as ZeroMQ does, can
        then listen on the port, also after a restart. Until it does, connections are refused.
        """
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        holder = self.enter_context(socket.socket(family))
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((host, 0))
        return holder.getsockname()[1]

    def reserve_endpoint(self):
        return f"tcp://127.0.0.1:{self.reserve_port()}"

    def make_keys(self, workers, endpoint=None):
        """Returns the main node's options."""
        self.endpoint = endpoint or self.reserve_endpoint()
        write_keys(self.folder / "main")
        for worker in range(workers):
            write_keys(self.folder / "keys" / f"host{worker}")
        key = self.folder / "main.key_secret"
        return ["--listen", self.endpoint, "--key", key, "--authorized", self.folder / "keys"]

    def invite(self, *options):
        """The word of a new invitation, once the run has begun."""
        wait_until(lambda: events(self.run, "run_started"))
        done = bgc("invite", self.run, *options)
        assert done.returncode == 0, done.stderr
        return done.stdout.split()[2]

    def join(self, invitation, machine, *options, **variables):
        """Each machine has a home of its own."""
        variables |= {"XDG_STATE_HOME": self.folder / machine, "OPENBLAS_NUM_THREADS": 1}
        return self.bgc("join", *filter(None, [invitation]), *options, **variables)

    def status(self):
        return json.loads(bgc("status", self.run, "--json").stdout)

    def states(self):
        return [worker["state"] for worker in self.status()["workers"]]

    def worker(self, number, *options, **variables):
        key, main_key = self.folder / "keys" / f"host{number}.key_secret", self.folder / "main.key"
        identity = ["--connect", self.endpoint, "--key", key, "--main-key", main_key]
        return self.bgc(
            "worker",
            *identity,
            *options,
            OPENBLAS_NUM_THREADS=variables.pop("threads", 1),
            **variables,
        )
