"""The trainers of trl and sentence-transformers, whose losses tie rows together."""

import random

import pytest

from tests.support import events, mostly_long
from tests.torch_support import CLUSTER, assert_same_bits, distance, flops_here, notices, torch

trl, datasets = pytest.importorskip("trl"), pytest.importorskip("datasets")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("one_thread"),
    pytest.mark.filterwarnings("ignore"),
]

import tokenizers  # noqa: E402
import transformers  # noqa: E402

from bgc_async.integrations.transformers import protect_trainer  # noqa: E402
from tests.frameworks.trainers import arguments  # noqa: E402

WORDS = ["<pad>", "<eos>", *(f"w{number}" for number in range(30))]
SIZES = {"vocab_size": 32, "hidden_size": 32, "intermediate_size": 64, "num_hidden_layers": 2}
SIZES |= {"num_attention_heads": 2, "pad_token_id": 0, "eos_token_id": 1}


def tokenizer():
    words = tokenizers.models.WordLevel({word: at for at, word in enumerate(WORDS)}, "<pad>")
    (
        inner := tokenizers.Tokenizer(words)
    ).pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=inner, pad_token="<pad>", eos_token="<eos>"
    )


def table(*columns):
    rng = random.Random(0)

    def text():
        return " ".join(rng.choices(WORDS[2:], k=rng.randint(2, 7))) + " "

    return datasets.Dataset.from_list([{name: text() for name in columns} for _ in range(32)])


def llama(kind=transformers.LlamaForCausalLM, **more):
    torch.manual_seed(0)
    return kind(transformers.LlamaConfig(**SIZES, **more))


def options(kind, *columns, **more):
    usual = {"bf16": False, "gradient_accumulation_steps": 1, "per_device_train_batch_size": 8}
    given = arguments(kind, **usual | {"learning_rate": 0.1} | more)
    return {"args": given, "train_dataset": table(*columns), "processing_class": tokenizer()}


def reward():
    model = llama(transformers.LlamaForSequenceClassification, num_labels=1)
    return trl.RewardTrainer(model, **options(trl.RewardConfig, "prompt", "chosen", "rejected"))


def grpo():
    def rewarded(completions, **rest):
        return [float(len(one)) for one in completions]

    more = {"num_generations": 4, "max_completion_length": 5}
    return trl.GRPOTrainer(llama(), rewarded, **options(trl.GRPOConfig, "prompt", **more))


def dpo_with_lora():
    lora = pytest.importorskip("peft").LoraConfig(r=2, task_type="CAUSAL_LM")
    given = options(trl.DPOConfig, "prompt", "chosen", "rejected")
    return trl.DPOTrainer(llama(), peft_config=lora, **given)


def in_batch_negatives():
    library = pytest.importorskip("sentence_transformers")
    torch.manual_seed(0)
    rates = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0}
    transformers.BertModel(transformers.BertConfig(**SIZES, **rates)).save_pretrained("bert")
    tokenizer().save_pretrained("bert")
    model = library.SentenceTransformer("bert", device="cpu")
    given = options(library.SentenceTransformerTrainingArguments, "anchor", "positive")
    loss = library.sentence_transformer.losses.MultipleNegativesRankingLoss(model)
    return library.SentenceTransformerTrainer(
        model, given["args"], given["train_dataset"], loss=loss
    )


TRAINERS = {
    "sft": lambda: trl.SFTTrainer(llama(), **options(trl.SFTConfig, "text")),
    "packing": lambda: trl.SFTTrainer(
        llama(), **options(trl.SFTConfig, "text", packing=True, max_length=32)
    ),
    "dpo": lambda: trl.DPOTrainer(
        llama(), llama(), **options(trl.DPOConfig, "prompt", "chosen", "rejected")
    ),
    "dpo with lora": dpo_with_lora,
    "reward": reward,
    "grpo": grpo,
    "in-batch negatives": in_batch_negatives,
}


def update(trainer, before):
    return {name: one.detach() - before[name] for name, one in trainer.model.named_parameters()}


@pytest.mark.parametrize(
    "name", mostly_long(TRAINERS, "sft", "dpo with lora", "in-batch negatives")
)
def test_it_matches_its_unprotected_run_and_a_liar_changes_no_bit(name):
    plain = TRAINERS[name]()
    before = {name: one.detach().clone() for name, one in plain.model.named_parameters()}
    with flops_here() as alone:
        plain.train()
    with protect_trainer(single := TRAINERS[name](), micro_batch=2, single=True):
        single.train()
    attacked = CLUSTER | {"attacks": {1: "sign-flip,start=3"}, "micro_batch": 2}
    with protect_trainer(ours := TRAINERS[name](), **attacked) as cluster, flops_here() as here:
        ours.train()
    assert distance(update(ours, before), update(plain, before)) < 1e-3
    assert_same_bits(ours.model, single.model)
    assert (cluster.convicted, notices(cluster)) == ([1], [])
    print(name, here() / alone(), notices(cluster, False), len(events(cluster.run_dir, "step")))
    assert here() < alone() / 2
