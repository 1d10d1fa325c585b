"""The copies give the gradient of the user's own module, or the run stops and says why."""

import copy
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import bgc_async
from bgc_async import InputError, protect
from tests.support import events
from tests.torch_support import (
    CLUSTER,
    F,
    assert_is_backward,
    assert_same_bits,
    classify,
    distance,
    division,
    gradients,
    nn,
    protected_run,
    rows,
    torch,
)

BATCH = rows()
DATA = BATCH[0].numpy(), BATCH[1].numpy()
SINGLE = {"micro_batch": 4, "single": True}


def small():
    return nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 2))


def warnings_of(cluster):
    return [e["text"] for e in events(cluster.run_dir, "notice") if e["is_warning"]]


def assert_is_plain(cluster, module, compute_loss=classify, twin=None):
    """Against `twin`, or else a pass on the module itself."""
    twin = twin or module
    twin.zero_grad()
    compute_loss(twin, BATCH).backward()
    wanted = copy.deepcopy(gradients(twin))
    module.zero_grad()
    cluster.backward(BATCH)
    assert distance(gradients(module), wanted) < 1e-5


class Capturing(nn.Module):
    """Adds its hooks in its first pass and sets a flag, as transformers does."""

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.ModuleList(nn.Linear(8, 8) for _ in range(3))

    def capture(self, layer, inputs, output):
        self.states.append(output)

    def forward(self, x):
        if not hasattr(self, "is_hooked"):
            self.is_hooked = True
            for layer in self.layers:
                layer.register_forward_hook(self.capture)
        self.states = []
        for layer in self.layers:
            x = layer(x).tanh()
        states, self.states = self.states, None
        return states[-2][:, :2]


@pytest.mark.parametrize("options", [SINGLE, {"micro_batch": 4, **CLUSTER}], ids=["one", "three"])
@pytest.mark.slow
def test_hooks_that_a_pass_adds_are_undone_also_after_the_user_has_run_the_module(options):
    with protect(module := Capturing(), classify, **options) as cluster:
        for twin in (Capturing(), Capturing(), None, None):
            assert_is_plain(cluster, module, twin=twin)
    assert not warnings_of(cluster)


@pytest.mark.parametrize("entry", ["train", "open_cluster"])
async def test_a_change_inside_a_library_that_no_copy_has_stops_the_run(monkeypatch, entry):
    monkeypatch.setattr(torch, "tanh", torch.sin)
    with pytest.raises(InputError, match="do not give what your module gives"):  # noqa: PT012
        if entry == "train":
            await bgc_async.train_async(DATA, model=small(), steps=1, **SINGLE)
        else:
            async with bgc_async.open_cluster(DATA, model=small(), **SINGLE):
                pass


def test_the_users_own_replacement_for_a_librarys_function_reaches_the_workers(monkeypatch):
    monkeypatch.setattr(nn.Tanh, "forward", lambda self, x: 2 * x.sin())
    monkeypatch.setattr(F, "linear", lambda x, weight, bias: x @ weight.T - bias)
    with protect(module := small(), classify, micro_batch=4, **CLUSTER) as cluster:
        assert_is_plain(cluster, module)
    assert "a call of the model is split" in division(cluster)


def scaled_forward(module, factor):
    module[2].forward = lambda x: factor * F.linear(x, module[2].weight, module[2].bias)


@pytest.mark.slow
def test_workers_follow_new_hooks_functions_and_children():
    module, handles = small(), []
    changes = [
        lambda: handles.append(module[0].register_forward_hook(lambda _, __, out: 2 * out)),
        lambda: None,
        lambda: module.__setitem__(1, nn.Softplus()),
        lambda: handles.pop().remove(),
        lambda: scaled_forward(module, 2),
        lambda: scaled_forward(module, 3),
    ]
    with protect(module, classify, micro_batch=4, **CLUSTER, attacks={1: "nudge,start=4"}) as c:
        for change in changes:
            change()
            assert_is_plain(c, module)
    assert c.convicted == [1]
    responses = [len(step["responses"]) for step in events(c.run_dir, "step")]
    assert (responses[:5], set(responses[5:])) == ([3] * 5, {2})
    assert not {"left", "incompatible", "model"} & {e["kind"] for e in events(c.run_dir, "notice")}
    assert bgc_async.audit_run(c.run_dir).valid


async def test_open_cluster_follows_a_hook_on_the_module_that_it_is_given():
    options = {"batch_size": "full", "micro_batch": 4, "test_fraction": 0, **CLUSTER}
    async with bgc_async.open_cluster(DATA, model=small(), **options) as cluster:
        module = cluster.initial_parameters()
        module[0].register_forward_hook(lambda _, __, out: -out)
        classify(twin := copy.deepcopy(module), BATCH).backward()
        await cluster.gradient(module)
    assert distance(gradients(module), gradients(twin)) < 1e-5
    assert len(events(cluster.run_dir, "step")[0]["responses"]) == 3


def keep(features, layer, inputs, output):
    features["inner"] = output


TOP = None


def by_global(layer, inputs, output):
    TOP.features["inner"] = output


HOOKS = {
    "closure": lambda m: lambda _, __, out: m.features.update(inner=out),
    "default": lambda m: lambda _, __, out, kept=m.features: kept.update(inner=out),
    "partial": lambda m: functools.partial(keep, m.features),
    "global": lambda m: by_global,
}


@pytest.mark.parametrize("reads", ["its argument", "the user's module"])
@pytest.mark.parametrize("name", HOOKS)
@pytest.mark.slow
def test_a_hook_that_stores_on_the_module(monkeypatch, name, reads):
    module = small()
    module.features = {}
    module[1].register_forward_hook(HOOKS[name](module))
    monkeypatch.setitem(globals(), "TOP", module)

    def compute_loss(given, batch):
        error = classify(given, batch)
        return error + (given if reads == "its argument" else module).features["inner"].mean()

    with protect(module, compute_loss, micro_batch=4, **CLUSTER) as cluster:
        assert_is_plain(cluster, module, compute_loss)
    assert len(events(cluster.run_dir, "step")[0]["responses"]) == 3


@pytest.mark.slow
def test_a_loss_that_reads_the_users_own_hook_object():
    class Recorder:
        features = None

        def record(self, layer, inputs, output):
            self.features = output

    def compute_loss(module, batch):
        return classify(module, batch) + recorder.features.square().mean()

    (module := small())[1].register_forward_hook((recorder := Recorder()).record)
    with protect(module, compute_loss, micro_batch=4, **CLUSTER, attacks={0: "nudge"}) as cluster:
        for _ in range(2):
            assert_is_plain(cluster, module, compute_loss)
    assert (cluster.convicted, warnings_of(cluster)) == ([0], [])


def test_a_compiled_forward_method():
    module = small()
    twin = copy.deepcopy(module)
    module.forward = torch.compile(module.forward, backend="eager")
    with protect(module, classify, **SINGLE) as cluster:
        assert_is_plain(cluster, module, twin=twin)


class Managed(nn.Linear):
    """Its copies lose their manager, as a LightningModule's lose their Trainer."""

    def __getstate__(self):
        return vars(self) | {"manager": None}

    def forward(self, x):
        return super().forward(x) * (1 + (self.manager.epoch if self.manager else 0))


def test_a_module_that_its_copies_do_not_match_runs_at_home():
    module = Managed(8, 2)
    module.manager = type("Manager", (), {})()
    with protect(module, classify, **SINGLE) as cluster:
        for module.manager.epoch in range(3):
            assert_is_plain(cluster, module)
    assert "no call of the model went to the workers" in warnings_of(cluster)[0]


async def test_under_open_cluster_that_difference_is_named():
    module = Managed(8, 2)
    module.manager = type("Manager", (), {"epoch": 1})()
    with pytest.raises(InputError, match="gives another output on a copy"):
        async with bgc_async.open_cluster(DATA, model=module, **SINGLE):
            pass


def test_a_global_hook_takes_effect():
    with protect(module := small(), classify, micro_batch=4, **CLUSTER) as cluster:
        assert_is_plain(cluster, module)
        with nn.modules.module.register_module_forward_hook(lambda _, __, out: 2 * out):
            assert_is_plain(cluster, module)
        assert_is_plain(cluster, module)


def test_train_says_that_it_runs_no_hooks_on_parameters():
    (module := small())[0].bias.register_hook(torch.zeros_like)
    (text,) = bgc_async.train(DATA, model=module, steps=1, **SINGLE).warnings
    assert "hooks on 0.bias are not run" in text


def test_a_change_that_nothing_announces_is_found_by_a_later_check():
    module = small()
    module.table = [1.0] * 20_000

    def compute_loss(module, batch):
        return module.table[0] * classify(module, batch)

    with protect(module, compute_loss, micro_batch=4, **CLUSTER) as cluster:
        for value in (1.0, 2.0):
            module.table[0] = value
            assert_is_plain(cluster, module, compute_loss)


def test_trials_leave_no_trace():
    module, calls = nn.Sequential(nn.Linear(8, 2), nn.Dropout(), nn.BatchNorm1d(2)), []
    module.share_memory()[0].bias.register_hook(calls.append)
    state = torch.get_rng_state()
    with protect(module, classify, **SINGLE) as cluster:
        for _ in range(3):
            cluster.backward(BATCH)
    assert (len(calls), module[2].num_batches_tracked) == (3, 3)
    assert torch.equal(torch.get_rng_state(), state)
    assert not any("_compiled_call_impl" in vars(part) for part in module.modules())


def test_a_module_that_waits_for_a_thread_of_the_users_sends_its_children():
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()

        class Waiting(nn.Sequential):
            def forward(self, x):
                return super().forward(x) * pool.submit(int, 2).result()

        with protect(module := Waiting(*small()), classify, **SINGLE) as cluster:
            assert_is_backward(cluster, module, classify, BATCH)
    assert "a call of `0`, `2` is split" in division(cluster)


def test_lazy_layers_and_another_memory_format_are_no_difference():
    convolve = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last)
    layers = nn.Unflatten(1, (2, 2, 2)), convolve, nn.Dropout(), nn.Flatten(), nn.LazyLinear(2)
    assert not bgc_async.train(DATA, model=nn.Sequential(*layers), steps=2, **SINGLE).warnings


class Adapters(nn.Module):
    def __init__(self):
        super().__init__()
        self.heads = nn.ModuleDict({"a": nn.Linear(8, 2), "b": nn.Linear(8, 2)})
        self.choose("a")

    def choose(self, name):
        self.heads.active = self.active = [name]
        for key, head in self.heads.items():
            head.requires_grad_(key == name)

    def forward(self, x):
        return self.heads[self.heads.active[0]](x)


@pytest.mark.parametrize("where", ["loop", "loss"])
@pytest.mark.slow
def test_the_adapter_that_is_chosen_gets_the_gradient(where):
    def compute_loss(module, batch):
        if where == "loss":
            module.choose(batch[2])
        return classify(module, batch)

    with protect(module := Adapters(), compute_loss, micro_batch=4, **CLUSTER) as cluster:
        for name in "aba":
            if where == "loop":
                module.choose(name)
            module.zero_grad()
            assert_is_backward(cluster, module, compute_loss, (*BATCH, name))
    assert not warnings_of(cluster)


class Stretching(nn.Linear):
    """A table and its length are one cache, as under dynamic RoPE."""

    def __init__(self):
        super().__init__(8, 2)
        self.length, self.table = 1, nn.Buffer(torch.ones(8), persistent=False)

    def forward(self, x):
        if (length := x.new_tensor(x.shape[1])) > self.length:
            self.length, self.table = length, torch.arange(8.0) / length
        return super().forward(x * self.table)


def test_a_cache_that_spans_a_buffer_and_an_attribute():
    with protect(module := Stretching(), classify, **SINGLE) as cluster:
        for _ in range(2):
            assert_is_backward(cluster, module, classify, BATCH)


def test_a_metric_in_the_module_counts_every_row():
    class Counting(nn.Sequential):
        def forward(self, x):
            self.seen += len(x)
            return super().forward(x)

    (module := Counting(*small())).seen = torch.tensor(0)
    assert "seen counts rows" in bgc_async.train(DATA, model=module, steps=1, **SINGLE).warnings[0]
    with protect(module, classify, **SINGLE) as cluster:
        for _ in range(2):
            cluster.backward(BATCH)
    assert module.seen == 48


def test_state_that_only_the_undo_can_see_is_not_silently_frozen():
    class Fading:
        calls = 0

        def __call__(self, layer, inputs, output):
            self.calls += 1
            return output / (1 + self.calls // self.period)

    (module := small())[0].register_forward_hook(hook := Fading())
    hook.period = 1
    with pytest.raises(InputError, match="affects later passes"):
        bgc_async.train(DATA, model=module, steps=1, **SINGLE)
    hook.period = 1000
    (text,) = bgc_async.train(DATA, model=module, steps=1, **SINGLE).warnings
    assert "0.hooks changes in each forward pass" in text


@pytest.mark.parametrize("options", [{"single": True}, CLUSTER], ids=["one", "three"])
@pytest.mark.slow
def test_another_threads_draws_change_nothing(options):
    def build():
        module = nn.Sequential(nn.Linear(8, 8), nn.Dropout(), nn.Linear(8, 2))
        is_built.set()
        return module

    def draw():
        is_built.wait()
        while not is_over.wait(0.001):
            torch.rand(3)

    is_built, is_over = threading.Event(), threading.Event()
    quiet, _ = protected_run(build, classify, [BATCH] * 3, single=True)
    is_built.clear()
    (thread := threading.Thread(target=draw)).start()
    try:
        module, cluster = protected_run(build, classify, [BATCH] * 3, **options)
    finally:
        is_over.set()
        thread.join()
    assert_same_bits(module, quiet)
    assert not warnings_of(cluster)


FACTORY = """
import bgc_async, torch
def loss(module, batch):
    return torch.nn.functional.cross_entropy(module(batch[0]), batch[1])
def build():
    nn = torch.nn
    return bgc_async.TorchModel(nn.Sequential(nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 2)), loss)
"""


@pytest.mark.slow
@pytest.mark.parametrize("step", [0, 1])
def test_a_remote_factory_that_lacks_a_hook_is_named(stage, step):
    Path("model.py").write_text(FACTORY)
    keys = dict(zip(("listen", "key", "authorized"), stage.make_keys(2)[1::2], strict=True))
    for worker in range(2):
        stage.worker(worker, "--model", "model.py:build")
    with protect(module := small(), classify, micro_batch=4, tolerate=1, **keys) as cluster:
        for _ in range(step):
            assert_is_plain(cluster, module)
        module[0].register_forward_hook(lambda _, __, out: 2 * out)
        assert_is_plain(cluster, module)
    text = "has changed since the workers joined" if step else "a module that differs in 0.hooks"
    assert text in warnings_of(cluster)[0]
    assert bgc_async.audit_run(cluster.run_dir).valid
    assert cluster.convicted == []
