"""Each attack sends what its formula says, and copes with every shape of step."""

import struct

import numpy as np
import pytest

from bgc_async import PluginError, simulate
from bgc_async.adversaries import View, forgery, load_attack
from bgc_async.adversaries.constant import Constant
from bgc_async.adversaries.registry import BUILT_IN
from bgc_async.adversaries.view import Knowledge
from bgc_async.api.simulate import MatrixPartials
from bgc_async.coding.assignments import cyclic, fractional
from bgc_async.protocol.workers import Query
from bgc_async.samples import Samples
from tests.paper.arena import Arena, Q

ON_GRADIENTS = [n for n, home in BUILT_IN.items() if ".wire." not in home and n != "label-flip"]


def signed(elements):
    return np.array([(int(element) + Q // 2) % Q - Q // 2 for element in elements])


def error_of(arena, attack, worker, coalition):
    sent = arena.response(attack, worker, coalition).tolist()
    return signed(
        a - b for a, b in zip(sent, arena.honest(worker, arena.root).tolist(), strict=True)
    )


def claimed(attack, step=0, dimension=3, coalition=(1, 4)):
    """The true gradients of seven shares, and the one that worker 1 claims for share 1."""
    arena = Arena(cyclic(7, 1), 0, dimension=dimension, step=step)
    return np.array(arena.partials), signed(arena.response(attack, 1, coalition))


@pytest.mark.parametrize(
    ("spec", "formula"),
    [
        ("sign-flip,scale=2", lambda g: -2 * g[1]),
        ("scale,factor=1.5", lambda g: 1.5 * g[1]),
        ("constant,value=42", lambda g: [42, 42, 42]),
        ("alie,z=1.5", lambda g: g.mean(axis=0) - 1.5 * g.std(axis=0)),
        ("alie", lambda g: g.mean(axis=0) - 0.2533471031357997 * g.std(axis=0)),
        ("ipm,epsilon=3", lambda g: -3 * g.mean(axis=0)),
        ("mimic", lambda g: g[0]),
        ("mimic,target=5", lambda g: g[5]),
        ("stale", lambda g: [0, 0, 0]),
    ],
)
def test_a_gradient_attack_claims_its_formula(spec, formula):
    true, claim = claimed(load_attack(spec))
    assert np.abs(claim - formula(true)).max() <= 0.501


def test_gaussian_noise_has_its_spread_and_is_shared_by_the_holders():
    true, claim = claimed(load_attack("gaussian,sigma=1000"), dimension=4000)
    assert abs((claim - true[1]).mean()) < 50
    assert 950 < (claim - true[1]).std() < 1050
    arena, attack = Arena(np.ones((3, 2)), 2), load_attack("gaussian")
    first, last = (error_of(arena, attack, worker, [0, 2]).tolist() for worker in (0, 2))
    assert first == last != [0, 0, 0]


def test_stale_claims_what_it_saw_before_it_started():
    attack = load_attack("stale,age=2,start=3")
    truths, claims = zip(*(claimed(attack, step) for step in range(6)), strict=True)
    assert np.array_equal(claims, [truths[step][1] for step in (0, 1, 2, 1, 2, 3)])


@pytest.mark.parametrize("bit", [20, 23, 31])
def test_bit_flip_flips_one_bit_of_one_float(bit):
    partials = np.full((7, 5), 1000)
    outcome = simulate(partials, cyclic(7, 3), 2, {3: f"bit-flip,bit={bit}"})
    (verdict,) = [event for event in outcome.events if hasattr(event, "reason")]
    (pattern,) = struct.unpack("I", struct.pack("f", 1000))
    (flipped,) = struct.unpack("f", struct.pack("I", pattern ^ 1 << bit))
    assert verdict.claimed * 1000 % Q == verdict.expected * int(flipped) % Q


@pytest.mark.parametrize(("classes", "false"), [(10, [9, 2]), (2, [1, -6]), (0, [0, -7])])
def test_label_flip_computes_on_other_labels(classes, false):
    samples = Samples(np.eye(2, dtype=np.int64), np.array([0, 7]))

    def compute(units, edit):
        used = edit(samples.take(units)) if edit else samples.take(units)
        return MatrixPartials(used.features * used.targets[:, None])

    knowledge = Knowledge(compute, np.arange(2), 2, classes=classes)
    view = View(Arena([[1, 1]], 0).batch, 0, [0], 0, knowledge)
    honest = np.array([0, 7], dtype=np.uint64)
    assert signed(load_attack("label-flip").respond(Query(0, 0, 2), honest, view)).tolist() == false


def test_a_view_can_be_built_from_senders_of_whole_responses():
    batch, knowledge = Arena([[1], [1], [1]], 2).batch, Knowledge(None, np.arange(1), 5)
    for view in (
        View(batch, 0, [0], 2, knowledge, senders=[2]),
        View(batch, 0, [0], 2, knowledge, None, {2}),
    ):
        assert (view.senders, list(view.witness_weights())) == ((2,), [2])
        assert [view.stripes(worker) for worker in view.workers] == [[], [], [range(5)]]


def test_label_flip_says_that_it_needs_samples():
    with pytest.raises(PluginError, match=r"label-flip of worker 1 .* Use train"):
        simulate(np.ones((3, 1), int), cyclic(3, 2), 1, {1: "label-flip"})


def test_a_forgery_too_large_to_keep_tells_the_same_story(monkeypatch):
    arena = Arena(cyclic(7, 3), 2, shares=np.arange(30) % 7)
    kept = arena.play(load_attack("gaussian"), [1, 2]).events
    monkeypatch.setattr(forgery, "_MOST_KEPT", 0)
    assert arena.play(load_attack("gaussian"), [1, 2]).events == kept


@pytest.mark.parametrize(("value", "sign"), [(np.nan, 1), (np.inf, 1), (-1e300, -1)])
def test_a_wild_claim_is_clipped_into_the_field(value, sign):
    true, claim = claimed(Constant(value))
    assert (claim - true[1]).tolist() == [sign * 2**56] * 3


def test_nudge_is_one_step_in_one_coordinate_of_one_unit():
    true, claim = claimed(load_attack("nudge"), dimension=9)
    assert sorted(claim - true[1]) == [0] * 8 + [1]


def test_scatter_gives_each_liar_its_own_coordinates():
    arena, liars = Arena(cyclic(7, 7), 3, dimension=7), [0, 2, 5]
    spoiled = [np.flatnonzero(error_of(arena, load_attack("scatter"), w, liars)) for w in liars]
    assert [coordinates.tolist() for coordinates in spoiled] == [[0, 3, 6], [1, 4], [2, 5]]


def test_repent_and_inconsistent_differ_in_the_tournament():
    arena, query = Arena(cyclic(3, 2), 1), Query(0, 0, 2, coordinate=2)
    honest = arena.honest(0, query)
    for name, count in (("repent", 1), ("inconsistent", 4)):
        attack, view = load_attack(name), arena.view(0, [0])
        answers = {int(attack.respond(query, honest.copy(), view)[0]) for _ in range(50)}
        assert (len(answers), int(honest[0]) in answers) == (count, True)


@pytest.mark.parametrize("victim", [0, 2, 3, 5, 6])
def test_frame_makes_every_group_without_the_victim_agree(victim):
    arena, attack = Arena(cyclic(7, 3), 2), load_attack(f"frame,victim={victim}")
    errors = {liar: int(error_of(arena, attack, liar, [1, 4])[0]) for liar in (1, 4)}
    view = arena.view(1, [1, 4])
    for left_out in set(range(7)) - {victim}:
        weights = view.decoding_weights(set(range(7)) - {victim, left_out})
        assert sum(weights.get(liar, 0) * error for liar, error in errors.items()) % Q == 1
    arena.play(attack, [1, 4]).assert_exact_and_fair()


@pytest.mark.parametrize("omniscient", [True, False])
@pytest.mark.parametrize("name", ON_GRADIENTS)
def test_every_attack_lies_about_the_gradient_and_is_caught(name, omniscient):
    arena = Arena(cyclic(7, 3), 2, shares=np.arange(30) % 7, counters=2)
    game = arena.play(load_attack(name), [1, 4], omniscient=omniscient)
    game.assert_exact_and_fair()
    assert game.wrong == {1, 4}
    assert not error_of(arena, load_attack(name), 1, [1, 4])[3:].any()


@pytest.mark.parametrize("omniscient", [True, False])
@pytest.mark.parametrize("name", ON_GRADIENTS)
def test_every_attack_copes_with_odd_steps(name, omniscient):
    for assignment, tolerate, shares, liars in [
        (cyclic(7, 3), 2, [0], [1, 6]),
        (cyclic(7, 3), 2, [0, 0, 6], [1, 2]),
        (cyclic(2, 2), 1, [1], [0]),
        (cyclic(6, 6), 5, [3], range(5)),
        (fractional(6, 3), 2, [0, 1, 1], [1, 4]),
    ]:
        arena = Arena(assignment, tolerate, shares, dimension=1, step=3)
        arena.play(load_attack(name), liars, omniscient=omniscient).assert_exact_and_fair()


@pytest.mark.parametrize("name", ON_GRADIENTS)
def test_every_attack_copes_with_a_coalition_of_any_size(name):
    arena = Arena(cyclic(5, 2), 1)
    # Worker 5 is not in the code, as after a rebalance.
    for size in range(1, 7):
        reply = arena.response(load_attack(name), 0, range(size))
        assert (reply.shape, reply.dtype, reply.max() < Q) == ((3,), np.uint64, True)
