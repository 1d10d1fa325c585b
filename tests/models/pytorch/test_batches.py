"""Batches as people make them give PyTorch's gradient."""

import pytest

import bgc_async
from bgc_async import InputError, MicroBatches, protect
from tests.support import events
from tests.torch_support import CLUSTER, distance, gradients, nn, torch

from bgc_async.models.pytorch.batches import to_micro_batches, unpack_batch  # isort: skip


def ragged(*lengths):
    return [torch.randn(length, 3) for length in lengths]


def over_items(module, items):
    return module(torch.cat(list(items))).square().mean()


def detect(module, batch):
    pairs = zip(batch["images"], batch["labels"], strict=True)
    return over_items(module, (image + one["boxes"] for image, one in pairs))


def boxes(lengths):
    labels = [{"boxes": one, "id": torch.tensor([7])} for one in ragged(*lengths)]
    return {"images": torch.randn(len(lengths), 3), "labels": labels}


FORMS = {
    "dicts of boxes": (boxes, detect),
    "ragged beside rows": (
        lambda lengths: (torch.randn(len(lengths), 3), ragged(*lengths)),
        lambda m, b: over_items(m, (x + y for x, y in zip(*b, strict=True))),
    ),
    "ragged tuples alone": (
        lambda lengths: (tuple(ragged(*lengths)), tuple(ragged(*lengths))),
        lambda m, b: over_items(m, (x * y for x, y in zip(*b, strict=True))),
    ),
    "the batch itself": (lambda lengths: ragged(*lengths), over_items),
}


@pytest.mark.parametrize("name", FORMS)
def test_a_list_with_one_item_a_row_is_cut_with_the_rows(name):
    (make, compute_loss), module, lengths = FORMS[name], nn.Linear(3, 2), (1, 3, 2, 5, 2, 1)
    units = to_micro_batches(batch := make(lengths), 2)
    pairs = zip(units.packed, (4, 7, 3), strict=True)
    total = sum(compute_loss(module, unpack_batch(one)) * count for one, count in pairs)
    torch.testing.assert_close(total / sum(lengths), compute_loss(module, batch))


def test_a_list_of_views_is_still_cut_within_each():
    units = to_micro_batches({"views": (views := ragged(6, 6))}, 2)
    torch.testing.assert_close(unpack_batch(units.packed[1])["views"], [v[2:4] for v in views])


def graph(nodes):
    return {"x": torch.randn(nodes, 3), "edges": torch.randint(nodes, (2, 2 * nodes))}


def over_edges(module, batch):
    source, target = module(batch["x"])[batch["edges"]]
    return (source * target).square().mean()


def test_a_batch_that_fits_one_micro_batch_is_not_cut_and_a_larger_one_is_refused():
    assert to_micro_batches(graph(8), 8).sizes.tolist() == [8]
    with pytest.raises(InputError, match=r"batch\['x'\] has 9.*MicroBatches"):
        to_micro_batches(graph(9), 8)


@pytest.mark.parametrize("gives_weight", [False, True])
@pytest.mark.slow
def test_micro_batches_of_the_users_own(gives_weight):
    def compute_loss(module, batch):
        loss = over_edges(module, batch)
        return (loss, batch["edges"].shape[1]) if gives_weight else loss

    module, graphs = nn.Linear(3, 2), [graph(nodes) for nodes in (5, 90, 17)]
    sum(over_edges(module, one) * len(one["x"]) / 112 for one in graphs).backward()
    wanted = gradients(module)
    module.zero_grad()
    with protect(module, compute_loss, micro_batch=2, **CLUSTER, attacks={0: "nudge"}) as cluster:
        cluster.backward(MicroBatches(graphs))
    assert distance(gradients(module), wanted) < 1e-5
    assert (cluster.convicted, events(cluster.run_dir, "step")[-1]["units"]) == ([0], 3)


@pytest.mark.parametrize("is_recording", [True, False])
@pytest.mark.parametrize("reduction", ["mean", "sum"])
def test_micro_batches_add_up_by_their_divisors_and_so_do_their_metrics(reduction, is_recording):
    def compute_loss(module, batch):
        loss = torch.nn.functional.cross_entropy(module(batch[0]), batch[1], reduction=reduction)
        return {"loss": loss, "label": batch[1][batch[1] >= 0].float().mean()}

    module, x, y = (
        nn.Linear(3, 2),
        torch.randn(9, 3),
        torch.tensor([0, -100, -100, 1, 0, 1, 1, 1, 0]),
    )
    parts = MicroBatches(zip(x.split([1, 2, 6]), y.split([1, 2, 6]), strict=True))
    with (
        protect(module, compute_loss, single=True) as cluster,
        torch.set_grad_enabled(is_recording),
    ):
        loss = cluster.loss(parts)
    torch.testing.assert_close(loss, (expected := compute_loss(module, (x, y)))["loss"])
    assert loss.requires_grad == is_recording
    assert reduction == "sum" or cluster.metrics == {
        "label": pytest.approx(expected["label"].item())
    }


def test_train_takes_such_lists_from_a_collate_fn():
    samples, module = [{"x": one} for one in ragged(1, 3, 2, 5, 2, 4)], nn.Linear(3, 2)
    options = {"steps": 1, "batch_size": 6, "micro_batch": 2, "optimizer": "sgd", "lr": 1}
    state = bgc_async.train(
        samples,
        model=module,
        loss=lambda module, batch: over_items(module, batch["xs"]),
        collate_fn=lambda rows: {"xs": [row["x"] for row in rows]},
        test_fraction=0,
        single=True,
        **options,
    ).state_dict()
    over_items(module, (row["x"] for row in samples)).backward()
    moved = {name: p.detach() - state[name] for name, p in module.named_parameters()}
    assert distance(moved, gradients(module)) < 1e-5
