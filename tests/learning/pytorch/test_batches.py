"""Batches as people make them give PyTorch's gradient."""

import pytest

import bgc_async
from bgc_async import InputError, MicroBatches, protect
from tests.support import events
from tests.torch_support import CLUSTER, assert_is_backward, distance, gradients, nn, torch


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
    (make, compute_loss), module = FORMS[name], nn.Linear(3, 2)
    with protect(module, compute_loss, micro_batch=2, **CLUSTER) as cluster:
        # In the second, the items could pass for tensors that each have the batch's rows.
        for lengths in ((1, 3, 2, 5, 2, 1), (4, 4, 4, 4)):
            assert_is_backward(cluster, module, compute_loss, make(lengths))
    assert [step["units"] for step in events(cluster.run_dir, "step")] == [3, 2]
    assert not [e for e in events(cluster.run_dir, "notice") if e["is_warning"]]


def test_a_list_of_views_is_still_cut_within_each():
    def compute_loss(module, batch):
        first, second = batch["views"]
        return (module(first) - module(second).square()).square().mean()

    with protect(module := nn.Linear(3, 2), compute_loss, micro_batch=2, single=True) as cluster:
        assert_is_backward(cluster, module, compute_loss, {"views": ragged(6, 6)})


def graph(nodes):
    return {"x": torch.randn(nodes, 3), "edges": torch.randint(nodes, (2, 2 * nodes))}


def over_edges(module, batch):
    source, target = module(batch["x"])[batch["edges"]]
    return (source * target).square().mean()


def test_a_batch_that_fits_one_micro_batch_is_not_cut_and_a_larger_one_is_refused():
    with protect(module := nn.Linear(3, 2), over_edges, micro_batch=8, single=True) as cluster:
        assert_is_backward(cluster, module, over_edges, graph(8))
        with pytest.raises(InputError, match=r"batch\['x'\] has 9.*MicroBatches"):
            cluster.backward(graph(9))


@pytest.mark.parametrize("gives_weight", [False, True])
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
    guesses = [e for e in events(cluster.run_dir, "notice") if "taken to be a mean" in e["text"]]
    assert (cluster.convicted, len(guesses)) == ([0], not gives_weight)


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
