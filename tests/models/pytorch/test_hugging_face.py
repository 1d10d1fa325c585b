import copy

import pytest

import bgc_async
from tests.support import events, mostly_long
from tests.torch_support import (
    CLUSTER,
    F,
    assert_is_backward,
    distance,
    division,
    flops_here,
    gradients,
    notices,
    torch,
)

pytestmark = pytest.mark.slow
SIZES = {"vocab_size": 50, "hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}


def build(name):
    peft, hub = pytest.importorskip("peft"), pytest.importorskip("transformers")
    if name == "bert":
        return hub.BertForMaskedLM(hub.BertConfig(**SIZES, intermediate_size=8)).eval()
    if name == "gpt2":
        return hub.GPT2LMHeadModel(hub.GPT2Config(**SIZES)).eval()
    if name == "mixtral":
        config = hub.MixtralConfig(**SIZES, intermediate_size=8, num_key_value_heads=1)
        return hub.MixtralForCausalLM(config)
    if name == "resnet":
        config = hub.ResNetConfig(embedding_size=8, hidden_sizes=[16, 32], depths=[1, 1])
        return hub.ResNetForImageClassification(config)
    llama = hub.LlamaForCausalLM(hub.LlamaConfig(**SIZES, intermediate_size=8))
    llama.gradient_checkpointing_enable({"use_reentrant": name == "reentrant lora"})
    lora = peft.LoraConfig(r=2, init_lora_weights=False, task_type="CAUSAL_LM")
    return peft.get_peft_model(llama, lora) if "lora" in name else llama


def compute_loss(module, batch):
    return module(**batch).loss


@pytest.mark.parametrize("name", ["gpt2", "bert", "llama", "lora", "reentrant lora"])
def test_padded_batches_give_pytorchs_gradient_also_after_generating_and_saving(name):
    module = build(name)
    with bgc_async.protect(module, compute_loss, micro_batch=2, **CLUSTER) as cluster:
        for count, length in ((7, 6), (4, 11)):
            ids = torch.randint(1, 50, (count, length))
            mask = torch.arange(length) < torch.randint(2, length, (count, 1))
            batch = {"input_ids": ids, "attention_mask": mask, "labels": ids.where(mask, -100)}
            assert_is_backward(cluster, module, compute_loss, batch)
            module.save_pretrained("saved")
            if name == "gpt2":
                module.generate(ids, max_new_tokens=2, pad_token_id=0)
    assert [e["text"] for e in events(cluster.run_dir, "notice") if e["is_warning"]] == []


@pytest.mark.parametrize(
    "name", mostly_long(["gpt2", "bert", "llama", "lora", "mixtral", "resnet"], "lora", "resnet")
)
def test_they_are_portable(name):
    module, ids = build(name), torch.randint(1, 50, (4, 6))
    batch = {"input_ids": ids, "attention_mask": ids > 5, "labels": ids}
    if name == "resnet":
        batch = {"pixel_values": torch.randn(4, 3, 32, 32), "labels": ids[:, 0] % 2}
    with bgc_async.protect(module, compute_loss, micro_batch=4, portable=True, single=True) as one:
        assert_is_backward(one, module, compute_loss, batch)


def clip(hub, ids):
    sizes = SIZES | {"intermediate_size": 8}
    text, vision = (
        sizes | {"bos_token_id": 1, "eos_token_id": 2},
        sizes | {"image_size": 8, "patch_size": 4},
    )
    config = hub.CLIPConfig(text_config=text, vision_config=vision, projection_dim=8)
    batch = {"input_ids": ids, "pixel_values": torch.randn(8, 3, 8, 8), "return_loss": True}
    return hub.CLIPModel(config), compute_loss, batch


def mixtral(hub, ids, **more):
    more |= {"num_key_value_heads": 2, "output_router_logits": True, "router_aux_loss_coef": 0.5}
    config = hub.MixtralConfig(**SIZES, intermediate_size=32, **more)
    return hub.MixtralForCausalLM(config), compute_loss, {"input_ids": ids, "labels": ids}


def pretraining(hub, ids):
    labels = ids.masked_fill(torch.arange(ids.shape[1]) > torch.arange(8)[:, None], -100)
    batch = {"input_ids": ids, "labels": labels, "next_sentence_label": torch.arange(8) % 2}
    return (
        hub.BertForPreTraining(hub.BertConfig(**SIZES, intermediate_size=64)),
        compute_loss,
        batch,
    )


def negatives(hub, ids):
    def loss(module, batch):
        first, second = (F.normalize(module(one).last_hidden_state.mean(1)) for one in batch)
        return F.cross_entropy(20 * first @ second.T, torch.arange(8))

    return hub.BertModel(hub.BertConfig(**SIZES, intermediate_size=8)), loss, (ids, ids.flip(1) - 1)


def continued(hub, ids):
    def loss(module, ids):
        first = module(ids[:, :-4], labels=ids[:, :-4])
        rest = module(ids[:, -4:], past_key_values=first.past_key_values).logits
        return first.loss + rest.square().mean()

    return (
        hub.LlamaForCausalLM(hub.LlamaConfig(**SIZES, intermediate_size=64)),
        loss,
        ids.repeat(1, 12),
    )


TIED = {
    "CLIP": clip,
    "Mixtral's balance loss": lambda hub, ids: mixtral(hub, ids, use_cache=False),
    "the same, with its cache": mixtral,
    "two divisors": pretraining,
    "in-batch negatives": negatives,
    "a cache that is passed on": continued,
}


@pytest.mark.parametrize("has_loss", [False, True])
@pytest.mark.parametrize("name", TIED)
def test_losses_that_tie_rows_together(name, has_loss):
    torch.manual_seed(0)
    module, loss, batch = TIED[name](
        pytest.importorskip("transformers"), torch.randint(3, 50, (8, 12))
    )
    plain = copy.deepcopy(module.eval())
    with bgc_async.protect(module, loss if has_loss else None, micro_batch=2, **CLUSTER) as cluster:
        for _ in range(3):
            module.zero_grad(), plain.zero_grad()
            with flops_here() as here:
                (cluster.loss(batch) if has_loss else loss(module, batch)).backward()
            with flops_here() as alone:
                loss(plain, batch).backward()
            assert distance(gradients(module), gradients(plain)) < 1e-5
    assert (notices(cluster), here() < alone() / 2) == ([], True), division(cluster)
    assert "is split into 4 units" in division(cluster)


def test_checkpointing_that_the_loss_turns_off_and_on():
    def loss(module, ids):
        own = module(ids, labels=ids).loss
        module.gradient_checkpointing_disable()
        with torch.no_grad():
            reference = module(ids, labels=ids).loss
        module.gradient_checkpointing_enable()
        return own - reference / 2

    (module := build("llama")).gradient_checkpointing_enable()
    with bgc_async.protect(module, loss, micro_batch=2, **CLUSTER) as cluster:
        for _ in range(6):
            assert_is_backward(cluster, module, loss, torch.randint(50, (4, 6)))
    assert [step["units"] for step in events(cluster.run_dir, "step")] == [2] * 12
