"""Which labels a module of the user's own is given."""

import numpy as np
import pytest

import bgc_async
from tests.torch_support import F, distance, gradients, nn, rows, torch

FEATURES, CODES = rows(36, classes=3)
ONE_STEP = {"steps": 1, "optimizer": "sgd", "lr": 1, "batch_size": "full", "micro_batch": 4}


def binary(output, targets):
    return F.binary_cross_entropy_with_logits(output[:, 0], targets.float())


def poisson(output, targets):
    return F.poisson_nll_loss(output[:, 0], targets.float())


@pytest.mark.parametrize(
    ("labels", "outputs", "loss", "seen"),
    [
        ([3, 7, 7], 10, F.cross_entropy, [3, 7, 7]),
        ([1, 2, 3], 4, None, [1, 2, 3]),
        ([-100, 0, 1], 3, F.cross_entropy, [-100, 0, 1]),
        ([-1, 0, 1], 2, nn.CrossEntropyLoss(ignore_index=-1), [-1, 0, 1]),
        ([0, 1, 255], 3, nn.CrossEntropyLoss(ignore_index=255), [0, 1, 255]),
        ([0, 2, 5], 1, poisson, [0, 2, 5]),
        ([1, 2, 2], 2, F.cross_entropy, [0, 1, 1]),
        ([-1, 0, 1], 3, None, [0, 1, 2]),
        ([-1, 1, 1], 1, binary, [0, 1, 1]),
        (["b", "a", "c"], 5, None, [1, 0, 2]),
    ],
)
def test_labels_are_numbered_only_if_they_do_not_fit_as_they_are(labels, outputs, loss, seen):
    module, data = nn.Linear(8, outputs), (FEATURES.numpy(), np.array(labels)[CODES])
    result = bgc_async.train(data, test_data=data, model=module, loss=loss, **ONE_STEP, single=True)
    (loss or F.cross_entropy)(module(FEATURES), torch.tensor(seen)[CODES]).backward()
    state = result.state_dict()
    assert (
        distance({k: v - state[k] for k, v in module.state_dict().items()}, gradients(module))
        < 1e-5
    )
    if loss is poisson:
        assert (result.test_accuracy, result.test_loss > 0) == (None, True)
        return
    predicted = bgc_async.predict(result.run_dir, data[0], model=module)
    counted = np.isin(torch.tensor(seen)[CODES], range(max(outputs, 2)))
    assert result.test_accuracy == (predicted == data[1].astype(str))[counted].mean()
