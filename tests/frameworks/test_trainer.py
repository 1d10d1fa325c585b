"""`protect_trainer`, with the unprotected Trainer as its oracle."""

import sys
from pathlib import Path

import pytest

import bgc_async
from bgc_async import InputError
from tests.support import events, mostly_long
from tests.torch_support import CLUSTER, F, assert_same_bits, torch

transformers = pytest.importorskip("transformers")
pytest.importorskip("accelerate")
pytestmark = pytest.mark.usefixtures("one_thread")

from bgc_async.integrations.transformers import protect_trainer  # noqa: E402
from tests.frameworks.trainers import SIZES, arguments, llama, noisy, texts, trainer  # noqa: E402


class Penalised(transformers.Trainer):
    """It reads its own model, its state and a counter of its own, and logs."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.calls = 0

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        loss, _ = super().compute_loss(model, inputs, True, num_items_in_batch)
        penalty = self.model.lm_head.weight.square().sum() * (self.state.global_step + self.calls)
        self.calls += 1
        self.log({"penalty": penalty.item()})
        return loss + 0.01 * penalty


class OwnMean(transformers.Trainer):
    """It ignores num_items_in_batch, as many do."""

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        labels = inputs.pop("labels")
        return F.cross_entropy(model(**inputs).logits.transpose(1, 2), labels)


class Switched(transformers.Trainer):
    """Its loop changes what its loss reads."""

    def training_step(self, *arguments):
        self.phase, self.factors = (
            "late" if self.state.global_step > 1 else "early",
            [1, self.state.global_step + 1],
        )
        return super().training_step(*arguments)

    def compute_loss(self, *arguments, **options):
        return super().compute_loss(*arguments, **options) / self.factors[self.phase == "late"]


def with_lora():
    peft = pytest.importorskip("peft")
    config = peft.LoraConfig(r=2, target_modules="all-linear", task_type="CAUSAL_LM")
    return trainer(peft.get_peft_model(llama(), config), activation_checkpointing=True)


def tagger():
    torch.manual_seed(0)
    rates = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0, "num_labels": 32}
    config = transformers.BertConfig(num_hidden_layers=1, **SIZES, **rates)
    return trainer(transformers.BertForTokenClassification(config), label_smoothing_factor=0.1)


class Bypassing(transformers.Trainer):
    def training_step(self, model, inputs, num_items_in_batch=None):
        (loss := model(**inputs).loss).backward()
        return loss.detach()


class MeanTeacher(transformers.Trainer):
    """Its teacher moves towards the model, and it owns a learnable weight."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.teacher, self.weight = llama().eval(), torch.nn.Parameter(torch.zeros(()))
        self.optimizer = torch.optim.SGD([*self.model.parameters(), self.weight], 0.05)

    def compute_loss(self, model, inputs, return_outputs=False, num_items_in_batch=None):
        student = model(**inputs)
        with torch.no_grad():
            for mine, theirs in zip(self.teacher.parameters(), model.parameters(), strict=True):
                mine.lerp_(theirs, 0.3)
            target = self.teacher(**inputs).logits
        return (
            student.loss * (-self.weight).exp()
            + self.weight
            + 99 * F.mse_loss(student.logits, target)
        )


def initialised():
    def model_init():
        config = transformers.LlamaConfig(num_hidden_layers=1, **SIZES)
        return transformers.LlamaForCausalLM(config)

    return transformers.Trainer(args=arguments(), train_dataset=texts(), model_init=model_init)


KINDS = {
    "stock": lambda: trainer(eval_strategy="steps", eval_steps=2, eval_on_start=True),
    "smoothed": lambda: trainer(label_smoothing_factor=0.1),
    "smoothed tags": tagger,
    "penalised": lambda: trainer(kind=Penalised),
    "own mean": lambda: trainer(kind=OwnMean),
    "lora": with_lora,
    "bypassing": lambda: trainer(kind=Bypassing),
    "model_init": initialised,
}


def history(trainer):
    return [
        {k: v for k, v in log.items() if not k.endswith(("second", "time"))}
        for log in trainer.state.log_history
    ]


def protected(trainer, resume=None, **options):
    warnings = []
    options["on_event"] = lambda event: event.get("is_warning") and warnings.append(event["text"])
    with protect_trainer(trainer, micro_batch=2, **options) as cluster:
        trainer.train(resume_from_checkpoint=resume)
    return trainer, cluster, warnings


@pytest.mark.parametrize(
    "kind", mostly_long(KINDS, "model_init", "lora", "own mean", quick=["stock"])
)
def test_it_trains_and_logs_as_it_does_unprotected(kind):
    (plain := KINDS[kind]()).train()
    ours, _, warnings = protected(KINDS[kind](), single=True)
    torch.testing.assert_close(ours.model.state_dict(), plain.model.state_dict(), rtol=0, atol=1e-5)
    assert history(ours) == [pytest.approx(log, rel=1e-4, abs=1e-6) for log in history(plain)]
    assert warnings == []


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Switched, MeanTeacher])
def test_what_the_trainer_owns_may_change(kind):
    (plain := trainer(kind=kind)).train()
    ours = protected(trainer(kind=kind), **CLUSTER)[0]
    assert_same_bits(ours.model, protected(trainer(kind=kind), single=True)[0].model)
    torch.testing.assert_close(ours.model.state_dict(), plain.model.state_dict(), rtol=0, atol=1e-5)


@pytest.mark.slow
def test_bf16_is_as_close_as_its_own_rounding():
    (plain := trainer(bf16=True)).train()
    ours = protected(trainer(bf16=True), single=True)[0]
    torch.testing.assert_close(ours.model.state_dict(), plain.model.state_dict(), rtol=0, atol=2e-3)


@pytest.mark.slow
def test_a_liar_and_a_resume_change_no_bit():
    single, saving = protected(noisy(), single=True)[0], {"save_strategy": "steps", "save_steps": 1}
    attacks = {1: "sign-flip,start=1"}
    attacked, cluster, _ = protected(noisy(output_dir="out", **saving), attacks=attacks, **CLUSTER)
    resumed, again, _ = protected(noisy(), "out/checkpoint-3", **CLUSTER)
    assert cluster.convicted == again.convicted == [1]
    assert_same_bits(attacked.model, single.model)
    assert_same_bits(resumed.model, single.model)


@pytest.mark.slow
def test_keyed_workers_build_the_trainer_and_a_lie_is_proved(stage):
    factory = f"{__file__.replace('test_trainer', 'trainers')}:noisy"
    _, listen, _, key, _, authorized = stage.make_keys(2)
    (
        stage.worker(0, "--model", factory),
        stage.worker(1, "--model", factory, "--attack", "nudge,start=3"),
    )
    keys = {"listen": listen, "key": key, "authorized": authorized, "model": factory}
    ours, cluster, warnings = protected(noisy(), tolerate=1, out="run", **keys)
    assert (cluster.convicted, warnings) == ([1], [])
    assert_same_bits(ours.model, protected(noisy(), single=True)[0].model)
    assert bgc_async.verify_proof("run/proofs/worker-1.npz", "keys/host1.key", model=factory).lied


AS_A_SCRIPT = """
import sys, torch, bgc_async
from bgc_async.integrations.transformers import protect_trainer
from transformers import LlamaConfig, LlamaForCausalLM, Trainer, TrainingArguments

sizes = dict(vocab_size=32, hidden_size=16, intermediate_size=32, num_attention_heads=2)
rows = None if bgc_async.is_worker() else [dict(input_ids=i, labels=i) for i in torch.eye(8).long()]
options = dict(dataloader_drop_last=True, train_sampling_strategy="group_by_length", max_steps=2)
arguments = TrainingArguments("saved", use_cpu=True, gradient_checkpointing=True, **options)
model = LlamaForCausalLM(LlamaConfig(num_hidden_layers=1, **sizes))
trainer = Trainer(model, arguments, train_dataset=rows)
with protect_trainer(trainer, listen=sys.argv[-1], workers=1, tolerate=0, out="run"):
    trainer.train()
trainer.save_model("final")
"""


@pytest.mark.slow
def test_a_worker_runs_the_script_without_its_data(stage):
    Path("train.py").write_text(AS_A_SCRIPT)
    main = stage.start(sys.executable, "train.py", stage.reserve_endpoint())
    worker = stage.join(stage.invite(), "ada", "--model", "train.py", "--threads", 1)
    assert (worker.wait(), main.wait()) == (0, 0), worker.stderr
    assert [list(step["responses"]) for step in events("run", "step")] == [["0"]] * 4
    assert bgc_async.audit_run("run", weights="final").valid


@pytest.mark.slow
def test_dropout_follows_the_trainers_seed():
    def weights(seed):
        options = {"seed": seed, "train_sampling_strategy": "sequential", "max_steps": 1}
        return protected(trainer(llama(0.3), **options), single=True)[0].model.lm_head.weight

    assert weights(1).equal(weights(1))
    assert not weights(1).equal(weights(2))


@pytest.mark.slow
def test_a_checkpoint_that_another_callback_saves_has_the_steps_state():
    class Saving(transformers.TrainerCallback):
        """As the Trainer's own does on SIGTERM, before later callbacks hear of the step."""

        def on_step_end(self, args, state, control, **more):
            if state.global_step == 2:
                first._save_checkpoint(first.model, None)

    (first := trainer(llama(0.3), output_dir="out")).add_callback(Saving())
    protected(first, single=True)
    resumed = protected(trainer(llama(0.3)), "out/checkpoint-2", single=True)[0]
    assert_same_bits(resumed.model, first.model)


def test_what_it_cannot_support_is_refused_by_name():
    (refused := trainer()).is_deepspeed_enabled = True
    with pytest.raises(InputError, match="does not support DeepSpeed"):
        protected(refused, single=True)
