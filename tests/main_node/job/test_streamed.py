"""`train` on a Dataset."""

import copy
import random

import numpy as np
import pytest

import bgc_async
from bgc_async import InputError, TorchModel, train
from tests.torch_support import CLUSTER, F, classify, distance, gradients, nn, rows, torch

data = torch.utils.data
FEATURES, LABELS = rows(60)
TENSORS = data.TensorDataset(FEATURES, LABELS)
ONE_STEP = {"steps": 1, "optimizer": "sgd", "lr": 1, "batch_size": "full", "micro_batch": 8}
ONE_STEP |= {"test_fraction": 0, "single": True}


class Augmented(data.Dataset):
    """A million sequences of unequal lengths, made when they are asked for."""

    reads = 0

    def __len__(self):
        return 10**6

    def __getitem__(self, row):
        Augmented.reads += 1
        noise = torch.randn(random.randint(2, 6), 8) * np.random.rand()  # noqa: NPY002
        return FEATURES[row % 60] + 0.1 * noise, int(LABELS[row % 60])


def pad(samples):
    sequences, labels = zip(*samples, strict=True)
    return {"x": nn.utils.rnn.pad_sequence(sequences, True), "labels": torch.tensor(labels)}


class Pooled(nn.Linear):
    def forward(self, x):
        return {"logits": super().forward(x.sum(1))}


@pytest.mark.slow
def test_an_augmented_dataset_trains_resumes_and_replays():
    model, dataset, Augmented.reads = Pooled(8, 2), Augmented(), 0
    options = {"model": model, "collate_fn": pad, "batch_size": 16, "micro_batch": 4, "lr": 0.1}
    options |= {"test_fraction": 5e-5}
    short = train(dataset, **options, **CLUSTER, steps=6, attacks={1: "label-flip,start=3"})
    result = train(dataset, model=model, collate_fn=pad, resume=short.run_dir, steps=20)
    assert Augmented.reads < 1000
    assert result.model_sha256 == train(dataset, **options, steps=20, single=True).model_sha256
    assert (result.convicted, result.test_accuracy > 0.8) == ([1], True)
    for given in ({}, {"data": dataset, "collate_fn": pad, "replay": True}):
        audit = bgc_async.audit_run(result.run_dir, model=model, **given)
        assert (audit.valid, audit.convictions[0]["basis"]) == (True, "data"), audit.problem
    with pytest.raises(InputError, match="load_state_dict"):
        bgc_async.predict(result.run_dir, FEATURES, model=model)
    with pytest.raises(InputError, match="the data is not what"):
        train(data.Subset(dataset, range(99)), model=model, collate_fn=pad, resume=short.run_dir)


class WithLoss(nn.Linear):
    def forward(self, x, labels):
        return {"loss": F.cross_entropy(super().forward(x), labels)}


class TwoInputs(nn.Linear):
    def forward(self, left, right):
        return super().forward(torch.cat([left, right], 1))


HALVES = FEATURES[:, :3], FEATURES[:, 3:]
FORMS = {
    "pairs": (TENSORS, nn.Linear, None),
    "a loss of outputs": (TENSORS, nn.Linear, F.cross_entropy),
    "a loss of the batch": (TENSORS, nn.Linear, classify),
    "triples": (data.TensorDataset(*HALVES, LABELS), TwoInputs, None),
    "dicts": ([{"x": x, "labels": y} for x, y in TENSORS], WithLoss, None),
    "dicts without keywords": ([{"pixels": x, "label": y} for x, y in TENSORS], nn.Linear, None),
    "named arrays": (({"right": HALVES[1].numpy(), "left": HALVES[0]}, LABELS), TwoInputs, None),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_sample_gives_pytorchs_gradient(form):
    dataset, kind, loss = FORMS[form]
    module, twin = kind(8, 2), nn.Linear(8, 2)
    twin.load_state_dict(copy.deepcopy(module.state_dict()))
    state = train(dataset, model=TorchModel(module, loss), **ONE_STEP).state_dict()
    classify(twin, (FEATURES, LABELS)).backward()
    assert (
        distance({k: v - state[k] for k, v in module.state_dict().items()}, gradients(twin)) < 1e-5
    )


@pytest.mark.parametrize("as_arrays", [False, True])
def test_a_model_with_no_accuracy_reports_its_test_loss(as_arrays):
    ids = torch.randint(9, (30, 5))
    labels = ids.masked_fill(torch.rand(30, 5) < 0.4, -100)
    source = (ids.numpy(), labels.numpy()) if as_arrays else data.TensorDataset(ids, labels)

    def loss(output, targets):
        return F.cross_entropy(output.flatten(0, 1), targets.flatten())

    module = nn.Embedding(9, 9)
    result = train(source, test_data=source, model=module, loss=loss, **ONE_STEP)
    module.load_state_dict(result.state_dict())
    assert (result.test_accuracy, result.test_rmse) == (None, None)
    assert result.test_loss == pytest.approx(loss(module(ids), labels).item(), rel=1e-5)


class Stream(data.IterableDataset):
    def __iter__(self):
        return iter(TENSORS)


@pytest.mark.parametrize(
    ("dataset", "options", "text"),
    [
        (data.DataLoader(TENSORS), {}, "Pass loader.dataset"),
        (Stream(), {}, "use protect"),
        (data.Subset(TENSORS, []), {}, "is empty"),
        (Augmented(), {}, "a collate_fn that pads"),
        (TENSORS, {"model": "mlp:4"}, "needs a PyTorch model"),
        (TENSORS, {"model": nn.Linear(3, 2)}, "fit one of these calls"),
        (TENSORS, {"target": "y"}, "`target` is for tables"),
        ((FEATURES, LABELS), {"collate_fn": pad}, "collate_fn is for a Dataset"),
    ],
)
def test_what_cannot_work_names_the_fix(dataset, options, text):
    with pytest.raises(InputError, match=text):
        train(dataset, **{"model": nn.Linear(8, 2), "single": True} | options)


def test_a_dataset_that_cannot_be_replayed_draws_a_warning():
    def shaky(samples):
        features, labels = data.default_collate(samples)
        return features + random.SystemRandom().random(), labels

    result = train(TENSORS, model=nn.Linear(8, 2), collate_fn=shaky, **ONE_STEP)
    assert "cannot be resumed or replayed" in result.warnings[0]
