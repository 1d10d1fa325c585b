"""Local steps for a module, against DiLoCo's loop in plain PyTorch."""

import copy
import json
from functools import partial
from pathlib import Path

import pytest

import bgc_async
from tests.support import mostly_long
from tests.torch_support import CLUSTER, F, distance, nn, rows, torch

STEPS, INNER = 3, 4
JOB = {"steps": STEPS, "local_steps": INNER, "islands": 2, "batch_size": 12, "micro_batch": 3}
SCHEDULERS = {
    "none": None,
    "one cycle": partial(
        torch.optim.lr_scheduler.OneCycleLR, max_lr=0.1, total_steps=STEPS * INNER
    ),
}


def build():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(8, 6, bias=False), nn.BatchNorm1d(6), nn.Tanh(), nn.Linear(6, 2))


class Noted(torch.utils.data.TensorDataset):
    def __getitems__(self, chosen):
        with Path("batches").open("a") as file:
            print(json.dumps(chosen), file=file)
        return [self[row] for row in chosen]


def plainly(module, data, batches, optimizer, scheduler, weight):
    outer = torch.optim.SGD(module.parameters(), 0.8, momentum=0.5, nesterov=True)
    for step in range(STEPS):
        islands = [copy.deepcopy(module) for _ in range(2)]
        for number, island in enumerate(islands):
            island.zero_grad()
            inner = optimizer(island.parameters())
            schedule = scheduler and scheduler(inner)
            for _ in range(step * INNER if schedule else 0):
                inner.step()
                schedule.step()
            for batch in batches[step * INNER : (step + 1) * INNER]:
                features, labels = data[batch[6 * number : 6 * number + 6]]
                inner.zero_grad()
                outputs = torch.cat([island(part) for part in features.split(3)])
                F.cross_entropy(outputs, labels, weight).backward()
                inner.step()
                schedule and schedule.step()
        for name, tensor in module.state_dict(keep_vars=True).items():
            mean = sum(island.state_dict()[name] for island in islands) / 2
            if tensor.requires_grad:
                tensor.grad = tensor.detach() - mean
            else:
                tensor.copy_(mean)
        outer.step()
    return module.state_dict()


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.slow
def test_islands_share_the_batches_of_a_plain_run_and_train_as_pytorch_would(scheduler):
    data, weight = Noted(*rows(40)), torch.tensor([1.0, 3.0])
    optimizer = partial(torch.optim.AdamW, lr=0.03, weight_decay=0.1)
    options = {"loss": nn.CrossEntropyLoss(weight), "test_fraction": 0, "single": True}
    bgc_async.train(data, model=build(), steps=STEPS * INNER, batch_size=12, **options)
    batches = list(map(json.loads, Path("batches").read_text().splitlines()))[2 : 2 + STEPS * INNER]
    options |= {"optimizer": optimizer, "scheduler": SCHEDULERS[scheduler]}
    result = bgc_async.train(
        data, model=build(), **JOB, outer_lr=0.8, outer_momentum=0.5, **options
    )
    expected = plainly(build(), data, batches, optimizer, SCHEDULERS[scheduler], weight)
    for name, tensor in result.state_dict().items():
        assert distance({name: tensor}, {name: expected[name]}) < 1e-4, name


@pytest.mark.parametrize(
    "kind", mostly_long(["Dataset", "arrays", "portable", "compress"], "Dataset", "compress")
)
def test_workers_a_liar_and_a_resume_change_no_bit(kind):
    data = torch.utils.data.TensorDataset(*rows(40)) if kind == "Dataset" else rows(40)
    job = JOB | {"model": nn.Sequential(build(), nn.Dropout(0.2)), "portable": kind == "portable"}
    job |= {"scheduler": partial(torch.optim.lr_scheduler.StepLR, step_size=3, gamma=0.5)}
    job |= {"compress": kind == "compress"}
    whole = bgc_async.train(data, **job, single=True)
    first = bgc_async.train(
        data, **job | {"steps": 2}, **CLUSTER, attacks={1: "label-flip,start=1"}
    )
    result = bgc_async.train(data, **job, resume=first.run_dir)
    assert (result.model_sha256, result.convicted) == (whole.model_sha256, [1])
    model = bgc_async.TorchModel(job["model"], scheduler=job["scheduler"])
    audit = bgc_async.audit_run(result.run_dir, replay=True, data=data, model=model)
    assert audit.valid, audit.problem


class LateCounter(nn.Linear):
    """Only its fourth pass begins to count, which no trial of two inner steps can see."""

    def __init__(self):
        super().__init__(8, 2)
        self.register_buffer("passes", torch.zeros(()))
        self.register_buffer("late", torch.zeros(()))

    def forward(self, features):
        if self.training:
            self.passes += 1
            self.late += self.passes > 3
        return super().forward(features)


@pytest.mark.parametrize("compress", [False, True])
def test_state_that_first_moves_deep_in_an_island_is_carried(compress):
    job = JOB | {"micro_batch": 6, "model": LateCounter(), "single": True, "compress": compress}
    state = bgc_async.train(rows(40), **job).state_dict()
    assert (state["passes"], state["late"]) == (12, 9)


class Uneven(nn.Module):
    """Its tensors are frozen, unused, empty, late to move, and a thousand times apart in size."""

    def __init__(self, dtype):
        super().__init__()
        self.body, self.unused, self.frozen = build(), nn.Linear(2, 2), nn.Linear(8, 8)
        self.empty, self.late = nn.Parameter(torch.zeros(0)), nn.Parameter(torch.zeros(20))
        self.small = nn.Parameter(torch.zeros(8, 2))
        self.register_buffer("passes", torch.zeros(()))
        self.frozen.requires_grad_(False)
        self.to(dtype)

    def forward(self, features):
        self.passes += self.training
        features = self.frozen(features.to(self.small))
        outputs = self.body(features) + features @ self.small / 1000 + self.empty.sum()
        return (outputs + (self.passes > 12) * self.late.view(10, 2).mean(0)).float()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.slow
def test_compressed_training_follows_plain_training_in_every_tensor(dtype):
    module = Uneven(dtype)
    job = JOB | {"model": module, "optimizer": "sgd", "lr": 0.02, "micro_batch": 6, "steps": 5}
    plain, coarse = (
        bgc_async.train(rows(40), **job, single=True, compress=compress).state_dict()
        for compress in (False, True)
    )
    for name, start in module.state_dict().items():
        moved, error = ((plain[name] - other).double().norm() for other in (start, coarse[name]))
        assert error <= moved / 2, name


def test_a_loop_of_the_users_own_has_no_local_steps():
    with pytest.raises(bgc_async.InputError, match="own loop decides local_steps"):
        bgc_async.protect(build(), F.mse_loss, local_steps=5).__enter__()
