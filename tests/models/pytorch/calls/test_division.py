"""Which calls go out, and how. However they do, the script sees what it sees unprotected."""

import argparse
import collections
import copy
import dataclasses
import gc
import importlib
import sys
import types

import pytest

from bgc_async import PluginError, protect
from tests.support import events, mostly_long
from tests.torch_support import (
    CLUSTER,
    F,
    classify,
    distance,
    division,
    gradients,
    nn,
    notices,
    rows,
    torch,
)

pytestmark = pytest.mark.usefixtures("one_thread")
SINGLE = {"micro_batch": 4, "single": True}
X, Y = rows(12)


class Net(nn.Module):
    def __init__(self, middle=lambda self, hidden: hidden, **attributes):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.last, self.middle = nn.Linear(8, 8), nn.Linear(8, 2), middle
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x):
        return self.last(self.middle(self, self.first(x).tanh()))


def follow(build, step, steps=3, **options):
    """`step(module, number)` gives a loss. Returns the cluster."""
    expected, plain, module = [], build(), build()
    for number in range(steps):
        plain.zero_grad()
        step(plain, number).backward()
        expected.append(copy.deepcopy(gradients(plain)))
    with protect(module, **{"micro_batch": 4} | (options or SINGLE)) as cluster:
        for number in range(steps):
            module.zero_grad()
            step(module, number).backward()
            assert distance(gradients(module), expected[number]) < 1e-5
    torch.testing.assert_close(module.state_dict(), plain.state_dict())
    assert cluster.convicted == []
    return cluster


def usual(module, number):
    return classify(module, rows(12, seed=number))


def with_norm():
    return Net(lambda self, hidden: self.norm(hidden), norm=nn.BatchNorm1d(8))


@pytest.mark.parametrize(
    ("build", "options", "text"),
    [
        (Net, SINGLE, "a call of the model is split into 3 units of its 12 rows."),
        (
            Net,
            {"micro_batch": None, "single": True},
            "has 12 rows and micro_batch is 64. A smaller",
        ),
        (Net, {"micro_batch": 6, "workers": 6, "tolerate": 1}, "would use more workers"),
        (with_norm, SINGLE, 'has BatchNorm in training mode. batch_norm="micro-batch" would'),
        (
            lambda: Net(lambda self, hidden: hidden - hidden.mean(0)),
            SINGLE,
            "`first`, `last` is split into 3 units of its 12 rows. A call of the model runs in "
            "this process, as it ties rows together.",
        ),
    ],
)
def test_one_message_says_how_the_work_is_divided(build, options, text):
    assert text in division(follow(build, usual, **options))


def test_batch_norm_over_micro_batches_is_that_of_distributed_data_parallel():
    module, twins = with_norm(), [with_norm() for _ in range(3)]
    for twin, batch in zip(twins, zip(X.split(4), Y.split(4), strict=True), strict=True):
        (classify(twin, batch) / 3).backward()
    with protect(module, batch_norm="micro-batch", **SINGLE):
        classify(module, (X, Y)).backward()
    expected = {name: sum(gradients(twin)[name] for twin in twins) for name in gradients(module)}
    assert distance(gradients(module), expected) < 1e-5
    mean = sum(twin.norm.running_mean for twin in twins) / 3
    torch.testing.assert_close(module.norm.running_mean, mean)
    assert module.norm.num_batches_tracked == 1


def test_dropout_and_noise_do_not_stand_in_the_way_and_each_row_draws_its_own():
    module = Net(lambda self, hidden: F.dropout(hidden) + torch.randn_like(hidden))
    with protect(module, **SINGLE) as cluster:
        first, second = module(X[:1].expand(12, -1)), module(X[:1].expand(12, -1))
    assert len(torch.cat([first, second]).unique(dim=0)) == 24
    assert "the model is split into 3 units" in division(cluster)


def keep_term(self, hidden):
    self.term = hidden.square().mean()
    return hidden


def keep_rows(self, hidden):
    self.term = hidden[:, 0]
    return hidden


def keep_in_a_dict(self, hidden):
    self.kept["term"] = hidden.square().mean()
    return hidden


KEPT = {}


def keep_globally(self, hidden):
    KEPT["term"] = hidden.square().mean()
    return hidden


@pytest.mark.parametrize(
    ("middle", "term", "goes_out"),
    [
        (keep_term, lambda module: module.term, True),
        (keep_rows, lambda module: module.term.std(), True),
        (keep_in_a_dict, lambda module: module.kept["term"], False),
        (keep_globally, lambda module: KEPT["term"], False),
    ],
)
@pytest.mark.slow
def test_a_tensor_that_leaves_by_a_side_door_keeps_its_gradient(middle, term, goes_out):
    cluster = follow(lambda: Net(middle, kept={}), lambda m, n: usual(m, n) + term(m), **CLUSTER)
    assert division(cluster).startswith("a call of the model is split") == goes_out


@pytest.mark.parametrize("when", ["forward", "backward"])
def test_a_hook_that_only_logs_numbers_sees_each_whole_batch(when):
    logs = []

    def build():
        module, own = Net(), []
        if when == "forward":
            module.first.register_forward_hook(lambda _, __, out: own.append(out.norm().item()))
        else:
            module.last.register_full_backward_hook(lambda _, g, __: own.append(g[0].norm().item()))
        logs.append(own)
        return module

    follow(build, usual, **CLUSTER)
    assert logs[1] == pytest.approx(logs[0], rel=1e-5)


@pytest.mark.parametrize("holder", [dict, types.SimpleNamespace])
@pytest.mark.slow
def test_a_variable_that_keeps_changing_sends_the_children(holder):
    outside = holder()
    table = outside if holder is dict else vars(outside)

    def step(module, number):
        table["gain"] = 1 + number
        return usual(module, number)

    def middle(self, hidden):
        return hidden * (outside["gain"] if holder is dict else outside.gain)

    cluster = follow(lambda: Net(middle), step, steps=6, **CLUSTER)
    assert len(events(cluster.run_dir, "step")) == 3 * 2 + 3 * 4


@pytest.mark.parametrize("start", [0, 2])
def test_a_change_inside_a_library_is_found_by_comparing_with_the_module(monkeypatch, start):
    def step(module, number):
        monkeypatch.setattr(F, "softsign", torch.tanh if number >= start else softsign)
        return usual(module, number)

    softsign = F.softsign
    monkeypatch.setattr("bgc_async.models.pytorch.calls.planner._CALLS_BETWEEN_CHECKS", 2)
    follow(lambda: Net(lambda self, hidden: F.softsign(hidden)), step, steps=4, **CLUSTER)


def late_mixing(self, hidden):
    self.calls += 1
    return hidden if self.calls < 3 else hidden + hidden.flip(0)


def rare_mixing(self, hidden):
    return hidden * hidden.mean(0) if (hidden[:, 0] > 0.999).any() else hidden


@pytest.mark.parametrize(
    "middle",
    [
        late_mixing,
        rare_mixing,
        lambda self, hidden: hidden + self.share * hidden.mean(0),
        lambda self, hidden: hidden + hidden.mean(0) if self.share else hidden,
        lambda self, hidden: hidden + self.gate * hidden.mean(0),
        lambda self, hidden: hidden * self.late if self.share else hidden,
    ],
    ids=["a counter", "a rare row", "a factor of 0", "a flag", "a gate at 0", "a new attribute"],
)
@pytest.mark.slow
def test_what_shows_only_in_a_later_step_is_right_in_that_step(middle):
    def step(module, number):
        module.share, module.late, (x, y) = number / 4, 3 + number, rows(12, seed=number)
        module.gate.data.fill_(number / 4)
        x[7] = 50 * module.first.weight[0].detach() if number == 2 else x[7]
        return classify(module, (x, y))

    follow(lambda: Net(middle, calls=0, gate=nn.Parameter(torch.zeros(8))), step, 4, **CLUSTER)


def test_rows_that_are_all_alike_prove_nothing():
    def step(module, number):
        return classify(module, (X if number else torch.ones(12, 8), Y))

    follow(lambda: Net(lambda self, hidden: hidden + hidden.flip(0)), step)


def test_experts_that_only_some_rows_reach():
    def middle(self, hidden):
        chosen = hidden[:, :6].argmax(1)
        return torch.stack([self.experts[at](row) for at, row in zip(chosen, hidden, strict=True)])

    def build():
        torch.manual_seed(1)
        return Net(middle, experts=nn.ModuleList(nn.Linear(8, 8) for _ in range(6)))

    cluster = follow(build, lambda m, n: classify(m, rows(40, seed=n)), **CLUSTER)
    assert "the model is split into 10 units" in division(cluster)


def test_an_rnn_keeps_each_rows_state():
    def middle(self, hidden):
        out, state = self.lstm(hidden[:, None], self.state)
        self.state = tuple(part.detach() for part in state)
        return out[:, 0]

    def build():
        torch.manual_seed(1)
        return Net(middle, lstm=nn.LSTM(8, 8, batch_first=True), state=None)

    assert events(follow(build, usual, **CLUSTER).run_dir, "step")[-1]["units"] == 3


def test_arguments_that_a_call_changes_or_that_cannot_be_sent():
    @dataclasses.dataclass
    class Batch:
        x: object

    class Filling(Net):
        def forward(self, features):
            if isinstance(features, Batch):
                return super().forward(features.x)
            features["out"] = super().forward(features["x"].mul_(2))
            return None

    def step(module, number):
        module(features := {"x": X.clone()})
        return F.cross_entropy(features["out"] + module(Batch(features["x"])), Y)

    assert "`first`, `last` is split" in division(follow(Filling, step))


def test_a_parameter_or_a_graph_from_outside_the_module_gets_its_gradient():
    outside = nn.Parameter(torch.ones(8))

    def step(module, number):
        module.context = module.first(X).mean(0)
        return usual(module, number)

    follow(lambda: Net(lambda self, hidden: hidden * self.context), step)
    follow(lambda: Net(lambda self, hidden: hidden * outside), usual, steps=1)
    (once,) = torch.autograd.grad(usual(Net(lambda self, hidden: hidden * outside), 0), outside)
    torch.testing.assert_close(outside.grad, 2 * once)


@pytest.mark.parametrize("is_reentrant", [False, True])
@pytest.mark.parametrize("where", ["inside", "around"])
def test_activation_checkpointing(where, is_reentrant):
    def checkpoint(function, hidden):
        return torch.utils.checkpoint.checkpoint(function, hidden, use_reentrant=is_reentrant)

    def step(module, number):
        inputs = X.clone().requires_grad_()
        return F.cross_entropy(
            module(inputs) + (checkpoint(module, inputs) if where == "around" else 0), Y
        )

    middle = (lambda self, h: checkpoint(self.first, h)) if where == "inside" else lambda _, h: h
    assert "the model is split" in division(follow(lambda: Net(middle), step))


@dataclasses.dataclass
class Spread:
    mean: object
    width: float


class Wordy(nn.Module):
    """It returns a loss, large logits and an object."""

    def __init__(self, dropout=0.0):
        super().__init__()
        torch.manual_seed(0)
        self.body = nn.Sequential(nn.Linear(8, 2000), nn.Dropout(dropout), nn.Linear(2000, 8))
        self.head = nn.Linear(8, 30_000)

    def forward(self, x, y):
        logits = self.head(self.body(x))
        spread = Spread(logits[:, :2000], 1.5)
        return {"loss": F.cross_entropy(logits, y), "logits": logits, "spread": spread}


def test_large_outputs_stay_behind_and_can_be_read_even_after_the_update():
    module, expected = Wordy(), Wordy()(X, Y)
    with protect(module, micro_batch=4, **CLUSTER) as cluster:
        (out := module(X, Y))["loss"].backward()
        torch.optim.SGD(module.parameters(), 1).step()
        assert (out["logits"].shape, out["logits"].dtype) == ((12, 30_000), torch.float32)
    assert events(cluster.run_dir, "step")[0]["bytes_in"] < 20_000
    assert "the model is split" in division(cluster)
    torch.testing.assert_close(out["logits"], expected["logits"])
    torch.testing.assert_close(out["spread"].mean, expected["spread"].mean)
    assert type(out["logits"]) is torch.Tensor


def test_what_is_read_late_has_the_dropout_of_its_loss():
    with protect(module := Wordy(0.5), **SINGLE):
        out = module(X, Y)
        torch.testing.assert_close(F.cross_entropy(out["logits"], Y), out["loss"])


def test_an_output_that_is_read_after_a_variable_has_changed_has_its_old_value():
    class Scaled(Wordy):
        def forward(self, x, y):
            return super().forward(x * gain, y)

    gain = 1
    with protect(module := Scaled(), **SINGLE):
        with torch.no_grad():
            expected = module(X, Y)["logits"]
        out, gain = module(X, Y), 2
        torch.testing.assert_close(out["logits"] + 0, expected)


def test_logits_that_are_read_in_every_step_are_computed_at_home():
    def step(module, number):
        return (out := module(X, Y))["loss"] + out["logits"].logsumexp(0).mean()

    cluster = follow(Wordy, step, steps=4, **CLUSTER)
    forward, backward = events(cluster.run_dir, "step")[-2:]
    assert (forward["bytes_in"] < 20_000, backward["bytes_out"] < 20_000) == (True, True)


def test_a_backward_pass_sends_no_weights_again_and_may_come_after_the_block():
    module, plain = Wordy(), Wordy()
    with protect(module, micro_batch=4, **CLUSTER) as cluster:
        for one in (module, plain):
            one.head.weight.data.neg_()
        module(X, Y)["loss"].backward()
        for one in (module, plain):
            one.head.weight.data.neg_()
        module.zero_grad()
        module(X, Y)["loss"].backward()
        late = module(X, Y)["loss"]
    late.backward()
    (2 * plain(X, Y)["loss"]).backward()
    assert distance(gradients(module), gradients(plain)) < 1e-5
    forward, backward = events(cluster.run_dir, "step")[2:4]
    assert backward["bytes_out"] < 20_000 < 900_000 < forward["bytes_out"]


@pytest.mark.parametrize("kind", [argparse.Namespace, types.SimpleNamespace])
def test_nothing_that_a_call_does_not_read_leaves_the_process(kind, tmp_path):
    module = Net(lambda self, hidden: hidden * self.args.gain, args=kind(gain=2, token="t0ken"))
    private = [torch.randn(size) for size in (30, 31, 2000, 2001)]
    module.held_out, module.labels = private[0], nn.Buffer(private[1])
    module.table, module.teacher = nn.Buffer(private[2]), nn.Parameter(private[3], False)
    with protect(module, out=tmp_path, attacks={0: "nudge"}, micro_batch=4, **CLUSTER) as cluster:
        usual(module, 0).backward()
    kept = b"".join(path.read_bytes() for path in tmp_path.glob("disputes/*"))
    assert (cluster.convicted, b"args.gain" in kept) == ([0], True)
    assert not [
        one for one in (b"t0ken", *(one.numpy().tobytes() for one in private)) if one in kept
    ]


@pytest.mark.parametrize("how", mostly_long(["wrapped", "wrapped within", "in place"], "wrapped"))
def test_a_compiled_module(how):
    plain, module = Net(), Net()
    if how == "in place":
        module.compile(backend="eager")
    called = module if how == "in place" else torch.compile(module, backend="eager")
    with protect(called if how == "wrapped" else module, **SINGLE) as cluster:
        for number in range(2):
            usual(called, number).backward(), usual(plain, number).backward()
    assert distance(gradients(module), gradients(plain)) < 1e-5
    assert (len(events(cluster.run_dir, "step")), notices(cluster)) == (4, [])


def test_a_copy_that_is_made_within_the_block_is_plain():
    module = nn.Sequential(nn.utils.parametrizations.weight_norm(nn.Linear(8, 2)))
    with protect(module, **SINGLE) as cluster:
        usual(copy.deepcopy(module), 0).backward()
        usual(module, 0).backward()
    assert len(events(cluster.run_dir, "step")) == 2


@pytest.mark.filterwarnings("ignore")
def test_a_late_output_can_be_given_to_a_module_and_is_never_used_unread():
    def step(module, number):
        return module.second(module.first(X, Y)["spread"].mean).mean()

    follow(lambda: nn.ModuleDict({"first": Wordy(), "second": nn.Linear(2000, 20)}), step, steps=1)
    follow(Wordy, lambda m, n: torch.jit.script(nn.Tanh())(m(X, Y)["logits"]).mean(), steps=1)
    with protect(module := Wordy(), **SINGLE):
        logits = module(X, Y)["logits"]
        with torch._C.DisableTorchFunctionSubclass():
            loss = logits.sum()
        with pytest.raises(PluginError, match="still with the workers"):
            loss.backward()


def test_a_container_of_another_class_and_a_complex_parameter_stay_at_home():
    class Telling(Net):
        def forward(self, batch):
            return super().forward(batch[0] * (2 if isinstance(batch, Pair) else 1))

    Pair = collections.namedtuple("Pair", "x y")
    cluster = follow(Telling, lambda m, n: F.cross_entropy(m(Pair(X, Y)), Y))
    assert "takes a Pair" in division(cluster)
    phase = {"phase": nn.Parameter(torch.ones(8, dtype=torch.cfloat))}
    with protect(module := Net(lambda s, h: (h * s.phase).real, **phase), **SINGLE) as cluster:
        usual(module, 0).backward()
    assert (module.phase.grad.any(), "which is complex" in division(cluster)) == (True, True)


class Layered(Net):
    def forward(self, x):
        first = self.first(x).tanh()
        second = self.first(first).tanh()
        return F.cross_entropy(self.last(second), Y[: len(x)] * 0), first, second


def retained(loss, first, second):
    first.retain_grad(), second.retain_grad()
    (loss + second.mean()).backward(retain_graph=True)
    return loss * (first.grad.norm() + second.grad.norm())


def reversed_by_hooks(loss, first, second):
    first.register_hook(lambda gradient: 3 * gradient), second.register_hook(torch.neg)
    return loss + first.square().mean()


def penalised(loss, first, second):
    (slope,) = torch.autograd.grad(loss + first.square().mean(), first, create_graph=True)
    return loss + 100 * slope.square().sum()


@pytest.mark.parametrize("use", [retained, reversed_by_hooks, penalised])
def test_a_gradient_between_two_outputs_is_there_for_a_script_that_looks(use):
    cluster = follow(Layered, lambda module, number: use(*module(X)))
    assert "the model is split" in division(cluster)


def test_nothing_of_a_call_outlives_its_outputs():
    from bgc_async.models.pytorch.calls.passes import SentCall

    def alive():
        return sum(type(one) is SentCall for one in gc.get_objects())

    gc.collect()
    before, kept = alive(), []
    with protect(module := Layered(), **SINGLE):
        for _ in range(3):
            module(X)
            kept.append(module(X)[0])
            kept[-1].backward()
        assert alive() == before + 1


@pytest.mark.slow
def test_what_a_method_reaches_through_its_class_is_followed():
    class Base(Net):
        def gain(self):
            return type(self).gains[0]

    class Scaled(Base):
        def forward(self, x):
            return super().forward(x) * super().gain()

    def step(module, number):
        Base.gains[0] = 1 + number
        return usual(module, number)

    Base.gains = [1]
    follow(Scaled, step, **CLUSTER)


def batched(module, number):
    rows_of = torch.autograd.grad(
        module(X), module.first.bias, torch.eye(24).view(24, 12, 2), is_grads_batched=True
    )
    return usual(module, number) * rows_of[0].norm()


def adapted(module, number):
    """As in MAML."""
    own = dict(module.named_parameters())
    slopes = torch.autograd.grad(usual(module, number), list(own.values()), create_graph=True)
    fast = {name: one - slope for (name, one), slope in zip(own.items(), slopes, strict=True)}
    return F.cross_entropy(torch.func.functional_call(module, fast, (X,)), Y)


def attacked(module, number):
    (slope,) = torch.autograd.grad(classify(module, (x := X.clone().requires_grad_(), Y)), x)
    return classify(module, (X + slope.tanh(), Y))


def pruned(module, number):
    if number == 1:
        importlib.import_module("torch.nn.utils.prune").l1_unstructured(module.first, "weight", 0.3)
    return F.cross_entropy(module(X).mul_(2).relu_(), Y)


@pytest.mark.parametrize("step", [batched, adapted, attacked, pruned])
@pytest.mark.slow
def test_other_things_that_loops_do(step):
    assert "the model is split" in division(follow(Net, step, **CLUSTER))


def test_a_setting_in_a_module_of_the_users_is_followed(monkeypatch):
    def middle(self, hidden):
        import my_settings

        return hidden * my_settings.model.gain

    def step(module, number):
        inner.gain = 1 + number
        return usual(module, number)

    outer, inner = types.ModuleType("my_settings"), types.ModuleType("my_settings.model")
    outer.model = inner
    monkeypatch.setitem(sys.modules, "my_settings", outer)
    follow(lambda: Net(middle), step, **CLUSTER)


@pytest.mark.parametrize("is_inside", [False, True])
@pytest.mark.parametrize(
    "make", [lambda: (gain for gain in range(1, 99)), lambda: iter(range(1, 99))]
)
@pytest.mark.slow
def test_no_trial_takes_from_an_iterator(make, is_inside):
    def build():
        gains = make()
        if is_inside:
            return Net(lambda self, hidden: hidden * next(self.gains), gains=gains)
        return Net(lambda self, hidden: hidden * next(gains))

    assert "`first`, `last` is split" in division(follow(build, usual, **CLUSTER))
