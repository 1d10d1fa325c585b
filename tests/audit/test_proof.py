"""An honest worker cannot be framed, and a proof is hostile input."""

import contextlib
import dataclasses
import io
import itertools
import random
import zipfile
from pathlib import Path

import numpy as np
import pytest

from bgc_async.coding.assignments import cyclic
from bgc_async.coding.code import Code
from bgc_async.errors import BgcError
from bgc_async.proofs.files import UnprovenError, read_proof
from bgc_async.transport import messages as wire
from bgc_async.transport.signatures import Signer
from tests.audit.framing import Operator
from tests.support import ROOT

LIED, TRUE = "The owner of this key lied", "Not proved: what this key signed is true"
MODELS = {
    "built in": {},
    "islands": {"local_steps": 2, "islands": 6},
    "function": {"model": f"{ROOT}/tests/plug_ins.py:Sleeper", "micro_batch": 2},
}


def other_parameters(operator):
    learner = operator.job.learner
    operator.parameters = learner.step_input(learner.initial() + 0.25).packed


TRICKS = {
    "false samples": lambda o: o.resample(lambda features: -features),
    "other parameters": other_parameters,
    "another assignment": lambda o: setattr(o, "code", Code(cyclic(3, 2)[[0, 2, 1]], [0, 1, 5])),
    "another step": lambda o: setattr(o, "draw", dataclasses.replace(o.draw, step=1)),
    "another run": lambda o: (setattr(o, "run", "other"), other_parameters(o)),
    "another worker": lambda o: setattr(o, "number", 1),
}


class Always:
    """Adds 1 to every answer but those that end just before its last unit."""

    def respond(self, query, honest, view):
        return (honest + int(query.stop != view.held(view.worker)[-1])) % view.modulus


@pytest.fixture(scope="module")
def liar():
    return Operator(f"{__file__}:Always").brief().work()


@pytest.mark.parametrize("model", MODELS)
def test_the_same_proofs_convict_a_liar_and_clear_an_honest_worker(model):
    for attack, start in ((f"{__file__}:Always", LIED), (None, TRUE)):
        operator = Operator(attack, **MODELS[model]).brief().work()
        for proof in operator.proofs():
            assert operator.verdict(proof).startswith(start)
            assert "did not sign" in operator.verdict(proof, Signer("another secret").public)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("trick", TRICKS)
@pytest.mark.slow
def test_no_mixture_of_two_askings_frames_anyone(trick, model):
    operator = Operator(**MODELS[model])
    true = operator.brief().work().proofs()
    TRICKS[trick](operator)
    false = operator.brief().work().proofs()
    assert {operator.verdict(proof) for proof in false} == {TRUE}
    for ours, theirs in zip(true, false, strict=True):
        differing = [name for name in ours if not np.array_equal(ours[name], theirs[name])]
        assert "context" in differing
        for count in range(len(differing)):
            for names in itertools.islice(itertools.combinations(differing, count), 60):
                mixed = ours | {name: theirs[name] for name in names}
                assert operator.verdict(mixed).startswith("Not proved"), names


def test_true_answers_to_the_wrong_questions_frame_nobody():
    operator, rng = Operator().brief().work(), random.Random(0)
    verdicts = set()
    for _ in range(400):
        unit = rng.randrange(3)
        spans = [(rng.randint(-1, 3), rng.randint(-1, 4)) for _ in range(rng.randint(1, 3))]
        # The worker itself refuses some.
        with contextlib.suppress(ValueError):
            proof = operator.proof(unit, *spans, coordinate=rng.choice([-1, 0, 5]))
            verdicts.add(operator.verdict(proof))
    assert TRUE in verdicts
    assert all(verdict.startswith("Not proved") for verdict in verdicts)


@pytest.mark.parametrize(
    "trick",
    [
        lambda o: o.resample(lambda features: features / 3),
        lambda o: o.resample(lambda features: features * 64),
        lambda o: o.resample(lambda features: np.where(features > 1, np.nan, features)),
        lambda o: o.spec.update(error_limit=2**30),
        lambda o: setattr(o, "parameters", o.parameters + 2**30),
        lambda o: setattr(o, "parameters", o.parameters / 3),
        lambda o: setattr(o, "draw", dataclasses.replace(o.draw, numbers=o.draw.numbers[::-1])),
    ],
)
def test_a_worker_signs_nothing_on_which_its_arithmetic_is_not_exact(trick):
    trick(operator := Operator())
    with pytest.raises(ValueError, match=r"grid|exact arithmetic|do not fit|not in order"):
        operator.brief().work()


def test_inputs_cannot_be_changed_under_a_step():
    operator = Operator().brief().work()
    rows = operator.draw.source.samples.take(np.arange(2))
    with pytest.raises(BgcError, match="more samples"):
        operator.upload(features=-rows.features, targets=rows.targets)
    operator.send(wire.Assign, np.arange(3), cyclic(3, 2))
    with pytest.raises(Exception, match="has not computed this attempt"):
        operator.proof(0, (0, 1))
    with pytest.raises(BgcError, match="all its samples"):
        operator.work()


def test_changing_adding_or_dropping_any_array_fails_it(liar):
    for proof in liar.proofs():
        for name, array in proof.items():
            changes = [
                array[None],
                array.astype(np.float64),
                np.concatenate([array[None]] * 2)[0:0],
            ]
            for at in np.unique(np.linspace(0, array.nbytes - 1, 200).astype(int)):
                changes.append(changed := array.copy())
                changed.reshape(-1).view(np.uint8)[at] ^= 1
            forms = [proof | {name: change} for change in changes]
            forms += [{k: v for k, v in proof.items() if k != name}, proof | {"extra": array}]
            assert all(liar.verdict(form).startswith("Not proved") for form in forms), name


def test_a_leaf_shows_one_sample_and_no_digest_that_confirms_another(liar):
    proof, features = liar.proofs()[1], liar.draw.source.samples.features
    content = b"".join(array.tobytes() for array in proof.values())
    assert [row for row, values in enumerate(features) if values.tobytes() in content] == [15]
    assert len(proof["salts"]) == 1


def test_a_fuzzed_file_is_read_as_itself_or_refused(liar):
    rng, path, proof = random.Random(0), Path("proof.npz"), liar.proofs()[1]
    for save in (np.savez, np.savez_compressed):
        save(path, **proof)
        good = path.read_bytes()
        assert liar.verdict(read_proof(path)).startswith(LIED)
        for _ in range(300):
            data, at = bytearray(good), rng.randrange(len(good))
            data[at : at + rng.choice([0, 1, 1, 4, 999])] = rng.randbytes(rng.choice([0, 1, 4]))
            path.write_bytes(data)
            try:
                arrays = read_proof(path)
            except UnprovenError:
                continue
            is_same = arrays.keys() == proof.keys() and all(
                np.array_equal(arrays[name], proof[name]) for name in proof
            )
            assert liar.verdict(arrays).startswith(LIED if is_same else "Not proved")


def test_pickles_bombs_and_false_sizes_are_refused():
    np.savez("pickle.npz", context=np.array([{}], dtype=object))
    np.savez_compressed("bomb.npz", context=np.zeros(70 << 20, np.uint8))
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<u8", "fortran_order": False, "shape": (10**12,)}
    )
    with zipfile.ZipFile("size.npz", "w") as archive:
        archive.writestr("context.npy", header.getvalue())
    for name, cause in {"pickle": "numbers", "bomb": "holds more", "size": "reshape"}.items():
        with pytest.raises(UnprovenError, match=cause):
            read_proof(Path(f"{name}.npz"))
