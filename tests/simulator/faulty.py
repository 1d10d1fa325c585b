"""A faulty worker, which may send any message at any time.

Each has a few habits for each kind of request. A few, because a worker that tried everything would
be convicted of garbage before it got to anything subtle.
"""

import asyncio
import math
import random
from dataclasses import dataclass, fields, replace

import numpy as np

from bgc_async.adversaries.view import Committed
from bgc_async.digests import full_digest, shortened
from bgc_async.models.provenance import Source
from bgc_async.samples import Array
from bgc_async.transport import messages
from bgc_async.transport.compression import compress_integers
from bgc_async.transport.messages import Answer, Ask, Done, Failure, Fetch, Stop, Work
from tests.simulator.network import Machine

LIES = "on a unit", "on a unit", "on one value", "everywhere", "in the digest alone"
LIES += "in a stripe of its own", "in another's stripe", "in a stripe, under a true digest"
MISSHAPEN = "too long", "of floats", "outside the field"
EVASIONS = "silence", "done", "failure", "hang up", "twice", "an old reply", "other stripes"
GARBAGE = "any message", "noise", "cut short", "unsigned", "an old seal", "a damaged code"
REDONE, LEFT_OUT = "the step is being redone", "another worker has been left out"
SETUP = "setup"


@dataclass(frozen=True)
class Habit:
    chance: float = 1.0
    value: str = "true"
    form: str = "as asked"
    delay: float = 0.0
    moment: frozenset = frozenset()
    """All of which must hold."""


def draw_habits(rng, seconds, moments):
    """By kind of request. An honest response takes about so many `seconds`."""
    lies = [*LIES, *[*MISSHAPEN] * (rng.random() < 0.2)]
    forms = [*EVASIONS]
    forms += [*GARBAGE] * (rng.random() < 0.3)

    def habit(chances, lying):
        delay = rng.choice([seconds, seconds, 1.0]) * rng.choice([0.5, 1, 2, 5, 50]) * rng.random()
        chance, delay = rng.choice(chances), rng.choice([0, delay])
        value = rng.choice(lies) if rng.random() < lying else "true"
        form = rng.choice(forms) if rng.random() < (0.6 if value == "true" else 0.2) else "as asked"
        return Habit(chance, value, form, delay, rng.choice(moments))

    lying = rng.choice([0, 0, 0.5])
    # The rarer the occasion, the likelier it is taken.
    return {
        Work: [habit([0.05, 0.3, 1, 1], lying) for _ in range(rng.randint(1, 3))],
        Fetch: [habit([0.5, 1], 0) for _ in range(rng.randint(0, 2))],
        Ask: [habit([0.5, 1], 0.6) for _ in range(rng.randint(1, 2))],
        SETUP: [habit([0.1], 0)] * (rng.random() < 0.15),
    }


def any_message(rng, id):
    def any_array():
        shape = rng.choice([(), (0,), (1,), (16,), (2, 3)])
        return np.full(shape, rng.choice([0, 1, 200]), rng.choice(["u8", "u8", "u1", "f8", "i8"]))

    makers = {
        int: lambda: rng.choice([0, 1, -1, 2**63, id]),
        float: lambda: rng.choice([0.0, 0.5, -1.0, 1e300, math.inf, math.nan]),
        bool: lambda: rng.random() < 0.5,
        str: lambda: rng.choice(["", "failed: ", "\x1b[2J<b>", "x" * 999]),
        bytes: lambda: rng.randbytes(rng.choice([0, 5, 32, 96])),
        Array: any_array,
    }
    kind = rng.choice([*messages.FROM_WORKERS * 4, *messages.Message.__subclasses__()])
    return kind(id, *(makers.get(field.type, dict)() for field in fields(kind)[1:]))


class FaultyMachine(Machine):
    """Also its own attack plug-in, so that the real worker signs its lies."""

    def __init__(self, number, hardware, model, rng, habits, start=0, plan=0, chatter=0.0):
        """Those with one `plan` lie alike. Unasked messages come about `chatter` seconds apart."""
        super().__init__(number, hardware, model, rng)
        self.habits, self._start, self._plan, self._chatter = habits, start, plan, chatter
        self.options = replace(self.options, adversary=self)
        self.falsehoods = set()
        """Each with its step: the symbols and the responses' digests, as the log shows them."""
        self._habit, self._step, self._id, self._replies = Habit(), 0, 0, []
        self._lie, self._moment = None, set()

    def describe_otherwise(self):
        digest, libraries = self.options.source.digest, self.options.source.libraries
        others = Source("0" * 64, libraries), Source(digest, (*libraries, "private 1.0"))
        self.options = replace(self.options, source=self.rng.choice(others))

    async def serve(self, network):
        if self._chatter:
            network.loop.call_later(self._chatter, self._chat, asyncio.current_task())
        await super().serve(network)

    def _chat(self, serving):
        rng, id = self.rng, self._id + self.rng.choice([-1, 0, 0, 1])
        if self._step >= self._start:
            mild = [Done(id), Failure(id, "no"), messages.Hello(0), *self._replies[-5:]]
            for _ in range(rng.choice([1, 1, 1, 20])):
                self.answer(any_message(rng, id) if rng.random() < 0.05 else rng.choice(mild))
        if not serving.done():
            self.loop.call_later(rng.expovariate(1 / self._chatter), self._chat, serving)

    async def attend(self, request):
        if isinstance(request, Stop):
            self.reconnect(self.rng.choice([0.5, 1e9]))
            return True
        self._id, self._step = request.id, getattr(request, "step", self._step)
        if isinstance(request, Work):
            self._look_around(request)
        habits = self.habits.get(type(request), self.habits.get(SETUP, []))
        taken = (
            habit
            for habit in habits
            if habit.moment <= self._moment and self.rng.random() < habit.chance
        )
        self._habit = habit = next(taken, Habit()) if self._step >= self._start else Habit()
        if isinstance(request, Work):
            self._lie = None
            if habit.form == "other stripes":
                request = replace(request, stripes=self._other_stripes(request.stripes))
        reply = await self.compute(request, self.hardware.unit_seconds)
        if habit.delay:
            await asyncio.sleep(habit.delay)
        if reply:
            self._send_as(habit.form, reply)
            self._replies.append(reply)
        return True

    def _other_stripes(self, table):
        """None, all, or a neighbour's."""
        everything = np.array([[self.number, 0, table[:, 2].max()]])
        shifted = table + np.array([1, 0, 0])
        return self.rng.choice([table[:0], everything, shifted])

    def _look_around(self, work):
        """It can read the main node's mind."""
        is_resting = self.network.fleet.deadlines.is_resting
        facts = {
            REDONE: self.work and self.work.step == work.step,
            LEFT_OUT: any(is_resting(one.number) for one in self.network.machines),
        }
        self._moment = {fact for fact, holds in facts.items() if holds}

    def _send_as(self, form, reply):
        rng, old = self.rng, self.rng.choice(self._replies[-5:] or [reply])
        frame, is_sealed = messages.encode(reply), isinstance(reply, Answer)
        match form:
            case "silence":
                pass
            case "done":
                self.answer(Done(reply.id))
            case "failure":
                self.answer(Failure(reply.id, "out of memory"))
            case "hang up":
                self.reconnect(rng.choice([0, 0, 1, 100]) * rng.random())
            case "twice":
                self.send(frame)
                self.send(frame)
            case "an old reply":
                self.answer(replace(old, id=rng.choice([old.id, reply.id])))
            case "any message":
                self.answer(any_message(rng, reply.id))
            case "noise":
                self.send(rng.randbytes(rng.randrange(40)))
            case "cut short":
                self.send(frame[: rng.randrange(30)])
            case "a damaged code" if is_sealed:
                coded = (
                    reply.values if reply.factor else compress_integers(np.zeros(9999, np.int64))
                )
                self.answer(replace(reply, values=coded[: rng.choice([-1, None])], factor=7))
            case "unsigned" | "an old seal" if is_sealed:
                seal = getattr(old, "seal", b"") if form == "an old seal" else b""
                self.answer(replace(reply, seal=seal))
            case _ if is_sealed and rng.random() < 0.2:
                self.answer(replace(reply, seconds=rng.choice([0.0, -1.0, 1e9, math.nan])))
            case _:
                self.send(frame)

    def respond(self, query, honest, view):
        said = self._say(self._habit.value, query, honest.copy(), view)
        signed = said.digested if isinstance(said, Committed) else said
        if signed.dtype != honest.dtype or not np.array_equal(signed, honest):
            shown = shortened(full_digest([signed])) if query.coordinate is None else str(signed[0])
            self.falsehoods.add((query.step, shown))
        return said

    def _say(self, value, query, values, view):
        modulus, held = view.modulus, view.held(view.worker).tolist()
        if value == "on a unit" and held and not self._lie:
            plan = random.Random(f"{self._plan} {query.step}")
            unit = min(held, key=lambda unit: random.Random(f"{self._plan} {unit}").random())
            coordinate = (
                plan.randrange(min(len(values), plan.choice([4, 4, 99])))
                if query.coordinate is None
                else query.coordinate
            )
            self._lie = unit, coordinate, plan.choice([1, plan.randrange(modulus)])
        if self._lie:
            unit, coordinate, amount = self._lie
            if query.start <= unit < query.stop and query.coordinate in (None, coordinate):
                at = coordinate if query.coordinate is None else 0
                error = view.coefficient(view.worker, unit) * amount
                values[at] = (int(values[at]) + error) % modulus
        match value:
            case "on one value":
                values[self.rng.randrange(len(values))] = self.rng.randrange(modulus)
            case "everywhere":
                values[:] = self.rng.randrange(modulus)
            case "in the digest alone" if query.coordinate is None:
                return Committed((values + 1) % modulus, self.rng.choice([None, values]))
            case _ if "stripe" in value and query.coordinate is None:
                own = {at for stripe in view.stripes(view.worker) for at in stripe}
                chosen = set(range(len(values))) - own if "another" in value else own
                false, at = values.copy(), self.rng.choice(sorted(chosen) or [0])
                false[at] = (false[at] + 1) % modulus
                return Committed(values, false, sends_stripes=True) if "true" in value else false
            case "too long":
                return values.repeat(2)
            case "of floats":
                return values.astype(np.float64)
            case "outside the field":
                return values + modulus
        return values
