"""What a seed stands for, and playing that out."""

import asyncio
import random
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from unittest import mock

import numpy as np

from bgc_async.api.train import complete
from bgc_async.main_node.opening import Host, open_session
from bgc_async.main_node.workers import deadlines
from bgc_async.models.building import build_learner
from bgc_async.transport.messages import Work
from tests.patient import USUAL_CREDIT_SECONDS
from tests.simulator.clock import VirtualBackground, VirtualLoop
from tests.simulator.faulty import LEFT_OUT, REDONE, FaultyMachine, Habit, draw_habits
from tests.simulator.network import Hardware, Machine, Network
from tests.simulator.owner import Owner

MODELS = Path(__file__).with_name("models.py")
_FEATURES = np.random.default_rng(0).normal(size=(12, 4)).astype(np.float32)
_LONGEST_SECONDS = 1e5


def function_model(name, steps, units):
    options = {"optimizer": "sgd", "lr": 1.0, "micro_batch": 1, "batch_size": "full"}
    return {"model": f"{MODELS}:{name}", "steps": steps, "rows": units, **options}


@dataclass
class Scenario:
    shaping: dict
    """The options that shape the model, and the `rows` of data."""
    cluster: dict = field(default_factory=lambda: {"single": True})
    machines: list = field(default_factory=list)
    unit_seconds: float = 0.0
    """At the main node."""
    is_keyed: bool = False
    is_timed: bool = False
    """Whether the honest workers are steady, so that any delay is the faulty ones' doing."""
    seed: int = 0
    owner_seconds: float = 0.0
    """Unless it is 0, workers are invited and dismissed about so far apart."""

    @property
    def data(self):
        features = _FEATURES[: self.shaping["rows"]]
        return features, np.arange(len(features)) % 2

    @property
    def own_model(self):
        return self.shaping["model"] if ".py:" in self.shaping["model"] else None

    @property
    def faulty(self):
        return {one.number: one for one in self.machines if isinstance(one, FaultyMachine)}

    async def run(self, options, host):
        options |= {"test_fraction": 0, "checkpoint_every": 1000}
        async with open_session(self.data, options, own_loop=False, host=host) as run:
            return await complete(run)

    def play(self, out):
        """Returns the result, and the log's events with the virtual time of each as `at`."""
        loop, events, is_invited = VirtualLoop(), [], bool(self.owner_seconds)
        network = Network(self.machines, self.is_keyed, is_invited)
        owner = Owner(
            network, random.Random(self.seed), self.cluster.get("workers"), self.owner_seconds
        )
        host = Host(
            lambda: VirtualBackground(self.unit_seconds),
            lambda request, keys: network,
            network.open_links,
            random.Random(self.seed).random,
            owner.control if is_invited else lambda folder, answer: nullcontext(),
            build_learner,
        )
        options = {name: value for name, value in self.shaping.items() if name != "rows"}
        options |= self.cluster | {"out": out}
        options |= {"listen": "tcp://127.0.0.1:1"} if is_invited else {}
        options["on_event"] = lambda record: events.append(record | {"at": loop.time()})

        async def train():
            async with asyncio.timeout(_LONGEST_SECONDS):
                return await self.run(options, host)

        failures = []
        loop.set_exception_handler(lambda loop, context: failures.append(context))
        with (
            asyncio.Runner(loop_factory=lambda: loop) as runner,
            loop.charging_for_units(),
            mock.patch.object(deadlines, "CREDIT_SECONDS", USUAL_CREDIT_SECONDS),
            # These models are too small to be striped otherwise.
            mock.patch("bgc_async.coding.striping.SHORTEST", 1),
            mock.patch("bgc_async.launchers.remote.RunKeys.keep"),
        ):
            result = runner.run(train())
        assert not failures, f"a callback failed: {failures[0]}"
        return result, events


def staged(habits, workers, tolerate, shaping=None, unit_seconds=0.05, is_keyed=False, **cluster):
    """Steady machines that are all alike, with `habits` for the faulty ones."""
    shaping = shaping or function_model("Steady", 6, workers)
    cluster |= {"workers": workers, "tolerate": tolerate, "spot_check": 0}
    scenario = Scenario(shaping, cluster, [], unit_seconds, is_keyed, is_timed=True)
    for number in range(workers):
        facts = number, Hardware(unit_seconds, 0.001), scenario.own_model, random.Random(number)
        machine = FaultyMachine(*facts, habits[number]) if number in habits else Machine(*facts)
        scenario.machines.append(machine)
    return scenario


def draw_scenario(seed, make=Scenario, own_shaping=None):
    """Of one of three kinds.

    In a timed run the honest workers are steady. In a rough one they are not, and may come and go.
    A tangled one is rough, and aims at the most state at once: votes in redone steps, with workers
    left out.
    """
    rng = random.Random(seed)
    (kind,) = rng.choices(["timed", "rough", "tangled"], [4, 4, 2])
    shaping, cluster = own_shaping or _draw_model(rng, kind), _draw_cluster(rng, kind)
    unit_seconds, is_keyed = rng.choice([0.002, 0.05, 0.3, 2.0]), rng.random() < 0.5
    is_timed = kind == "timed" and not own_shaping
    scenario = make(shaping, cluster, [], unit_seconds, is_keyed, is_timed, seed)
    size, tolerate = cluster["workers"], cluster["tolerate"]
    typical = Hardware(unit_seconds * rng.choice([0.2, 1, 1, 3]), rng.choice([0.0002, 0.02]))
    load = shaping["rows"] * (tolerate + cluster["redundancy"]) / size
    seconds = 2 * typical.latency + load * typical.unit_seconds
    if kind == "rough" and rng.random() < 0.4:
        size, scenario.is_keyed, scenario.owner_seconds = size + rng.randint(1, 3), True, seconds
    faulty = rng.sample(range(size), rng.choice([tolerate, tolerate, rng.randint(0, tolerate)]))
    moment = {
        "timed": [],
        "rough": [LEFT_OUT] * (rng.random() < 0.3),
        "tangled": [LEFT_OUT, REDONE],
    }[kind]
    moments = frozenset(), frozenset(moment)
    shared = kind != "tangled" and rng.random() < 0.3 and draw_habits(rng, seconds, moments)
    for number in range(size):
        own, model = random.Random(rng.random()), scenario.own_model
        hardware = typical if kind == "timed" else _rough(own, typical, seconds)
        if number not in faulty:
            scenario.machines.append(Machine(number, hardware, model, own))
            continue
        habits = shared or draw_habits(own, seconds, moments)
        if number == faulty[0] and not shared and (kind == "tangled" or own.random() < 0.5):
            # A plain liar brings about the disputes in which the others can do their worst.
            habits = {Work: [Habit(1 if moment else 0.3, "on a unit", moment=moments[1])]}
        hardware = replace(hardware, unit_seconds=hardware.unit_seconds * own.choice([1, 1, 1e-3]))
        start, plan = own.choice([0, own.randrange(shaping["steps"])]), seed if shared else number
        chatter = own.choice([0, 0, 0, max(seconds, 0.2)])
        machine = FaultyMachine(number, hardware, model, own, habits, start, plan, chatter)
        if own.random() < 0.1:
            machine.describe_otherwise()
        scenario.machines.append(machine)
    return scenario


def _draw_model(rng, kind):
    built_in = {"model": "mlp:3", "steps": 8, "rows": 12, "batch_size": 6}
    jumpy = [function_model("Jumpy", 8, units) for units in (2, 3)]
    models = {
        "timed": [function_model("Steady", steps, units) for steps in (6, 20) for units in (3, 6)],
        "rough": [
            built_in,
            built_in,
            built_in | {"local_steps": 2, "islands": 3, "steps": 4},
            built_in | {"local_steps": 2, "islands": 3, "steps": 6, "compress": True},
            jumpy[1] | {"local_steps": 2, "islands": 3, "steps": 5, "compress": True},
            jumpy[1],
        ],
        "tangled": jumpy,
    }
    return rng.choice(models[kind])


def _draw_cluster(rng, kind):
    with_votes, others = [(2, 2), (3, 2)], [(1, 1), (1, 1), (1, 2), (2, 1), (2, 3), (3, 1)]
    tolerate, redundancy = rng.choice(with_votes + others * (kind != "tangled"))
    replication = tolerate + redundancy
    size = replication + rng.choice([0, 0, 1, 2] if kind != "tangled" else [0, 0, 0, 1])
    assignments = ["cyclic", "random", "balanced"] + ["fractional"] * (size % replication == 0)
    return {
        "workers": size,
        "tolerate": tolerate,
        "redundancy": redundancy,
        "assignment": rng.choice(assignments),
        "leaf": "vote" if kind == "tangled" else rng.choice(["compute", "vote"]),
        "rebalance": rng.random() < 0.3,
        "spot_check": rng.choice([0, 0.1]),
        "timeout": None if kind == "timed" else rng.choice([None, None, 0.5, 5]),
    }


def _rough(rng, typical, seconds):
    return Hardware(
        typical.unit_seconds * rng.choice([1, 1, 1, 1.5, 4]),
        typical.latency * rng.choice([1, 1, 5]),
        arrival=rng.choice([0] * 8 + [3, 70]),
        hiccups=rng.choice([0, 0.05, 0.15, 0.3]),
        pause=rng.choice([2, 6, 6, 15]) * max(seconds, 0.1),
        cuts=rng.choice([0, 0, 0, 0.03]),
    )
