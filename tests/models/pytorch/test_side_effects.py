"""State that a forward pass changes: caches are thrown away, and the rest carries over."""

import copy
import itertools
import random
import types
import warnings

import numpy as np
import pytest

import bgc_async
from tests.support import events, mostly_long
from tests.torch_support import CLUSTER, F, classify, distance, gradients, nn, notices, rows, torch

FEATURES, LABELS = rows(48)
FEATURES[30, 0] = 6
DATA = FEATURES.numpy(), LABELS.numpy()
SMALL = {"steps": 8, "batch_size": 24, "micro_batch": 4, "test_fraction": 0, "lr": 0.05}


class Base(nn.Module):
    def __init__(self, **attributes):
        super().__init__()
        self.a, self.b = nn.Linear(8, 8), nn.Linear(8, 2)
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x):
        return self.b(self.hidden(self.a(x)))


class Counter(Base):
    calls = 0

    def hidden(self, x):
        self.calls += self.training
        return x * 0.5 ** (self.calls // 3)


class Nested(Base):
    def hidden(self, x):
        self.state["calls"][0] += 1
        self.schedule.heat = self.schedule.heat * 0.9 + 0.25
        self.table += 1
        return x * self.schedule.heat / (1 + self.state["calls"][0] // 3 + float(self.table[0]))


class Teacher(Base):
    def __init__(self, write):
        super().__init__(write=write)
        self.teacher = copy.deepcopy(self.a).requires_grad_(False)

    def forward(self, x):
        with torch.no_grad():
            for student, teacher in zip(
                self.a.parameters(), self.teacher.parameters(), strict=True
            ):
                self.write(teacher, student)
        return self.b(self.a(x) + self.teacher(x))


class LateCounter(Base):
    def __init__(self):
        super().__init__(late=0)
        self.register_buffer("calls", torch.tensor(0))

    def hidden(self, x):
        self.calls += 1
        if self.calls > 3:
            self.late += 1
        return x / (1 + self.late)


class LazyBuffer(Base):
    def __init__(self):
        super().__init__()
        self.register_buffer("offsets", None, persistent=False)

    def hidden(self, x):
        if self.offsets is None:
            self.offsets = torch.arange(8.0)
        return x + self.offsets


class GrowingBuffer(Base):
    def __init__(self):
        super().__init__(cached=2)
        self.register_buffer("table", torch.arange(2.0), persistent=False)

    def forward(self, x):
        if (length := 6 if x.max() > 5 else 2) > self.cached:
            self.table, self.cached = torch.arange(float(length)), length
        return self.b(self.a(x) + self.table[:length].mean() * 0 + self.table[1])


class Keepsakes(Base):
    def hidden(self, x):
        self.last, self.spread = x, torch.distributions.Normal(x, 1.0)
        return self.by_device.setdefault(x.device, torch.ones(8)) * self.spread.mean


class Masked(Base):
    def hidden(self, x):
        self.b.weight.data *= torch.arange(8) % 2
        return x


class Reentrant(Base):
    def forward(self, x):
        return torch.utils.checkpoint.checkpoint(self.b, self.a(x), use_reentrant=True)


class Drawing(Base):
    def hidden(self, x):
        return x * (self.draw(self) < 0.3 or 0.5) if self.training else x


def wrapped(wrap):
    with warnings.catch_warnings(action="ignore"):
        return nn.Sequential(wrap(nn.Linear(8, 8)), nn.Tanh(), nn.Linear(8, 2))


def assign(teacher, student):
    teacher.data = 0.9 * teacher.data + 0.1 * student.data


def nested():
    schedule = types.SimpleNamespace(heat=1)
    return Nested(state={"calls": [0]}, schedule=schedule, table=np.zeros(2))


REPEATABLE = {
    "counter": lambda: Counter(calls=0),
    "nested counters": nested,
    "late counter": LateCounter,
    "teacher": lambda: Teacher(lambda teacher, student: teacher.lerp_(student, 0.1)),
    "teacher through .data": lambda: Teacher(lambda t, s: t.data.lerp_(s.data, 0.1)),
    "teacher assigned": lambda: Teacher(assign),
    "lazy buffer": LazyBuffer,
    "growing buffer": GrowingBuffer,
    "keepsakes": lambda: Keepsakes(by_device={}),
    "masked weights": Masked,
    "reentrant checkpoint": Reentrant,
    "spectral norm": lambda: wrapped(nn.utils.spectral_norm),
    "weight norm": lambda: wrapped(nn.utils.weight_norm),
    "parametrized": lambda: wrapped(nn.utils.parametrizations.spectral_norm),
    "scripted": lambda: wrapped(torch.jit.script),
    "class counter": Counter,
}
RANDOM = {
    "python": lambda: Drawing(draw=lambda _: random.random()),
    "numpy": lambda: Drawing(draw=lambda _: np.random.rand()),  # noqa: NPY002
    "own generator": lambda: Drawing(rng=np.random.default_rng(), draw=lambda m: m.rng.random()),
    "own torch generator": lambda: Drawing(
        rng=torch.Generator(), draw=lambda m: float(torch.rand((), generator=m.rng))
    ),
}


def built(build):
    torch.manual_seed(0)
    return build()


@pytest.mark.parametrize("name", REPEATABLE)
@pytest.mark.slow
def test_each_step_is_plain_pytorchs(name):
    module, twin = built(REPEATABLE[name]), built(REPEATABLE[name])
    optimizers = [torch.optim.SGD(one.parameters(), 0.1) for one in (module, twin)]
    with bgc_async.protect(module, classify, micro_batch=4, single=True) as cluster:
        for step in range(8):
            batch = FEATURES[step % 4 * 12 :][:12], LABELS[step % 4 * 12 :][:12]
            cluster.backward(batch)
            classify(twin, batch).backward()
            assert distance(gradients(module), gradients(twin)) < 1e-5
            torch.testing.assert_close(module.state_dict(), twin.state_dict())
            for optimizer in optimizers:
                optimizer.step()
                optimizer.zero_grad()
    assert events(cluster.run_dir, "step")
    assert not notices(cluster)


@pytest.mark.parametrize("name", mostly_long([*REPEATABLE, *RANDOM], "python", quick=["counter"]))
def test_workers_reach_the_one_process_model_and_only_the_liar_is_convicted(name):
    options = SMALL | {"model": built((REPEATABLE | RANDOM)[name])}
    result = bgc_async.train(DATA, **options, **CLUSTER, attacks={1: "nudge,start=6"})
    assert result.convicted == [1]
    assert result.model_sha256 == bgc_async.train(DATA, **options, single=True).model_sha256
    assert not {"error", "incompatible"} & {e["kind"] for e in events(result.run_dir, "notice")}
    audit = bgc_async.audit_run(result.run_dir, data=DATA, model=options["model"], replay=True)
    assert (audit.valid, audit.convictions[0]["basis"]) == (True, "data"), audit.problem


@pytest.mark.parametrize("name", ["nested counters", "late counter", "teacher"])
@pytest.mark.slow
def test_carried_state_survives_a_resume(name):
    options = SMALL | {"model": built(REPEATABLE[name]), "single": True}
    short = bgc_async.train(DATA, **options | {"steps": 5})
    longer = bgc_async.train(DATA, **options, resume=short.run_dir)
    assert longer.model_sha256 == bgc_async.train(DATA, **options).model_sha256


def test_the_callers_generators_are_left_as_they_were():
    def states():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()  # noqa: NPY002

    module = Drawing(draw=lambda _: random.random() * np.random.rand() * float(torch.rand(())))  # noqa: NPY002
    before = states()
    with bgc_async.protect(module, classify, micro_batch=4, single=True) as cluster:
        cluster.backward((FEATURES, LABELS))
    assert states() == before


class Recurrent(Base):
    def hidden(self, x):
        x, self.memory = x if self.memory is None else x + self.memory, x.detach().mean(0)
        return x


class Listing(Base):
    def hidden(self, x):
        self.seen.append(1)
        return x * (0.5 ** (len(self.seen) // 20) if self.reads else 1)


class Unborn(Base):
    def hidden(self, x):
        self.calls = getattr(self, "calls", 0) + 1
        return x * 0.5 ** (self.calls // 20)


class Ticking(Base):
    def hidden(self, x):
        return x * 0.5 ** (next(self.ticks) // 20)


@pytest.mark.parametrize(
    "build",
    [
        lambda: Recurrent(memory=None),
        lambda: Listing(seen=[1] * 18, reads=True),
        Unborn,
        lambda: Ticking(ticks=itertools.count(18)),
    ],
)
@pytest.mark.slow
def test_protect_carries_any_state_over(build):
    module, twin = built(build), built(build)
    with bgc_async.protect(module, classify, micro_batch=4, **CLUSTER) as cluster:
        for start in range(0, 48, 12):
            cluster.backward(batch := (FEATURES[start:][:12], LABELS[start:][:12]))
            classify(twin, batch).backward()
    assert distance(gradients(module), gradients(twin)) < 1e-5
    assert (cluster.convicted, notices(cluster)) == ([], [])


@pytest.mark.parametrize(
    ("module", "name"),
    [
        (Recurrent(memory=None), "memory"),
        (Listing(seen=[], reads=True), "seen"),
        (Unborn(), "calls"),
        (Ticking(ticks=itertools.count()), "ticks"),
    ],
)
def test_state_that_cannot_carry_over_stops_the_run_by_name(module, name):
    with pytest.raises(bgc_async.InputError, match=f"the module's {name}, .*Keep it in a buffer"):
        bgc_async.train(DATA, model=module, **SMALL, **CLUSTER)


def test_a_list_that_only_grows_draws_a_warning():
    result = bgc_async.train(DATA, model=Listing(seen=[], reads=False), **SMALL, single=True)
    assert ["seen changes in each" in warning for warning in result.warnings] == [True]


def test_a_layer_that_sets_itself_up_from_its_first_batch_does_so_once():
    class Centred(Base):
        def hidden(self, x):
            if not self.is_ready:
                self.shift.data.copy_(-x.detach().mean(0))
                self.is_ready = True
            return x + self.shift

    module = Centred(is_ready=False, shift=nn.Parameter(torch.zeros(8)))
    with bgc_async.protect(module, classify, micro_batch=4, single=True) as cluster:
        for start in (0, 24):
            cluster.backward((FEATURES[start:][:24], LABELS[start:][:24]))
    assert module.is_ready is True
    torch.testing.assert_close(module.shift.data, -module.a(FEATURES[:24]).mean(0).detach())


@pytest.mark.parametrize("is_whole", [False, True])
def test_train_keeps_parts_in_eval_unless_the_whole_module_is(is_whole):
    module = nn.Sequential(nn.Linear(8, 8), nn.BatchNorm1d(8), nn.Linear(8, 2))
    (module if is_whole else module[1]).eval()
    options = SMALL | {"steps": 1, "batch_size": "full", "optimizer": "sgd", "lr": 1}
    state = bgc_async.train(DATA, model=module, **options, single=True).state_dict()
    assert state["1.num_batches_tracked"] == is_whole
    if not is_whole:
        F.cross_entropy(module(FEATURES), LABELS).backward()
        moved = {name: p.detach() - state[name] for name, p in module.named_parameters()}
        assert distance(moved, gradients(module)) < 1e-5
