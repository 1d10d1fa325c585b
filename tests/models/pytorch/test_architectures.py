"""Every architecture of transformers that can be made small, against plain PyTorch.

To see one, call `judge("bert")` or `judge("bert", "hidden_states", "checkpointing")`.
"""

import copy
from collections import Counter
from functools import partial
from itertools import combinations
from unittest import mock

import pytest

import bgc_async
from tests.models.pytorch.architectures import SPEECH, TEXT, VISION, batch_for, build
from tests.torch_support import division, notices, torch

pytestmark = [pytest.mark.slow, pytest.mark.timeout(900), pytest.mark.usefixtures("one_thread")]

FEATURES = ("hidden_states", "attentions", "checkpointing")
MICRO_BATCH = 2
TOLERANCE = 1e-5
RIGHT, AT_HOME, WRONG, CRASHED, UNBUILT = "right", "at home", "wrong", "crashed", "not built"


def compute_loss(fields, module, batch):
    output = module(**batch, **{f"output_{field}": True for field in fields})
    loss = output.loss
    for field in fields:
        layers = output.get(field) or output[f"decoder_{field}"]
        # Not the last, which would be the same if each layer were recorded twice.
        read = layers[-2:][0]
        # Uneven factors, since the sum of a softmax or the length of a normalised state is fixed.
        loss = loss + (read * torch.arange(read.shape[-1]).cos()).square().sum(-1).mean()
    return loss


def gradient(module):
    parts = (torch.zeros_like(p) if p.grad is None else p.grad for p in module.parameters())
    return torch.cat([part.double().ravel() for part in parts])


def plain_gradients(module, loss, batches):
    twin, found = copy.deepcopy(module), []
    for batch in batches:
        twin.zero_grad()
        loss(twin, batch).backward()
        found.append(gradient(twin))
    return torch.stack(found)


def oracle(name, features):
    """A module that has never run, its loss, two batches, and PyTorch's gradient on each."""
    module = build(name, attention="eager" if "attentions" in features else None)
    if "checkpointing" in features:
        module.gradient_checkpointing_enable()
    loss = partial(compute_loss, [field for field in features if field != "checkpointing"])
    batches = [batch_for(name, seed) for seed in (0, 1)]
    expected = plain_gradients(module, loss, batches)
    assert expected.isfinite().all(), "the gradient is not finite"
    assert expected.any(1).all(), "the gradient is zero"
    assert expected[:1].equal(plain_gradients(module, loss, batches[:1])), "the gradient is random"
    return module, loss, batches, expected


def compare(module, loss, batches, expected):
    gaps = []
    try:
        with bgc_async.protect(module, micro_batch=MICRO_BATCH, single=True) as cluster:
            for batch, theirs in zip(batches, expected, strict=True):
                module.zero_grad()
                loss(module, batch).backward()
                gaps.append(float((gradient(module) - theirs).norm() / theirs.norm()))
    except Exception as error:
        return CRASHED, repr(error)
    if not all(gap < TOLERANCE for gap in gaps):
        return WRONG, f"off by {max(gaps):.1e}"
    return (AT_HOME, *notices(cluster)) if notices(cluster) else (RIGHT, division(cluster))


# Where the package `kernels` is installed, some models would look for theirs on the Hub.
@mock.patch("huggingface_hub.constants.HF_HUB_OFFLINE", True)
def judge(name, *features):
    """A verdict, its cause, and the features used: as many as plain PyTorch supports at once."""
    for count in range(len(features), 0, -1) or [0]:
        for used in combinations(features, count):
            try:
                case = oracle(name, used)
            except Exception as error:
                cause = repr(error)
            else:
                return *compare(*case), used
    return UNBUILT, cause, ()


# In eighths, which xdist shares out. CI has time for the first.
@pytest.mark.parametrize(
    ("names", "least", "share"),
    [
        pytest.param(list(TEXT)[::8], 20, 0.97, id="text"),
        *(
            pytest.param(list(TEXT)[n::8], 20, 0.97, id=f"more_text-{n}", marks=pytest.mark.long)
            for n in range(1, 8)
        ),
        pytest.param(VISION | SPEECH, 12, 1, id="vision and speech", marks=pytest.mark.long),
    ],
)
@pytest.mark.parametrize(
    "features",
    [
        pytest.param((), id="plain", marks=pytest.mark.long),
        pytest.param(FEATURES, id="all features"),
    ],
)
def test_none_is_wrong_and_enough_go_out(features, names, least, share):
    results = {name: judge(name, *features) for name in names}
    verdicts = Counter(verdict for verdict, _, _ in results.values())
    uses = Counter(feature for _, _, used in results.values() for feature in used)
    built = len(names) - verdicts[UNBUILT]
    faults = [
        f"{name} {list(used)}: {verdict}, {cause}"
        for name, (verdict, cause, used) in results.items()
        if verdict not in (RIGHT, UNBUILT)
    ]
    report = "\n".join([f"{built} built: {dict(verdicts)} {dict(uses)}", *faults])
    print(f"\n{report}")
    assert not verdicts[WRONG] + verdicts[CRASHED], report
    assert verdicts[RIGHT] >= share * built, report
    unbuilt = {name: cause for name, (verdict, cause, _) in results.items() if verdict == UNBUILT}
    assert min([built, *(uses[feature] for feature in features)]) >= least, unbuilt


@pytest.mark.long
@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("name", ["bert", "llama", "t5", "vit", "wav2vec2"])
def test_each_feature_is_right_on_its_own(name, feature):
    verdict, cause, _ = judge(name, feature)
    assert verdict == RIGHT, cause
