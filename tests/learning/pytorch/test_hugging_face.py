import pytest

import bgc_async
from tests.support import events
from tests.torch_support import CLUSTER, assert_is_backward, torch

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


@pytest.mark.parametrize("name", ["gpt2", "bert", "llama", "lora", "mixtral", "resnet"])
def test_they_are_portable(name):
    module, ids = build(name), torch.randint(1, 50, (4, 6))
    batch = {"input_ids": ids, "attention_mask": ids > 5, "labels": ids}
    if name == "resnet":
        batch = {"pixel_values": torch.randn(4, 3, 32, 32), "labels": ids[:, 0] % 2}
    with bgc_async.protect(module, compute_loss, micro_batch=4, portable=True, single=True) as one:
        assert_is_backward(one, module, compute_loss, batch)
