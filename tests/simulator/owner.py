"""The user who owns a run, and invites and dismisses workers at any moment."""

import asyncio
import time
from contextlib import asynccontextmanager, suppress

from zmq.utils import z85

from bgc_async import InputError
from bgc_async.main_node.background import alongside
from bgc_async.transport.messages import Done, Enrol
from tests.simulator.network import signer_of


def key_of(name):
    return z85.encode(name.encode().ljust(32)).decode()


class Owner:
    def __init__(self, network, rng, seats, seconds):
        """Machines beyond the first `seats` come later. A step takes about so many `seconds`."""
        self._network, self._rng, self._seats, self._seconds = network, rng, seats, seconds
        self._enrolled = 0

    @asynccontextmanager
    async def control(self, folder, answer):
        self._answer = answer
        with alongside(self._act()):
            yield

    async def _act(self):
        rng = self._rng
        while True:
            await asyncio.sleep(self._seconds * rng.choice([0.1, 1, 3]) * rng.random())
            status = self._answer({"command": "status"})
            is_left = self._enrolled < len(self._network.machines)
            # The run may have finished, or the worker be convicted.
            with suppress(InputError):
                if is_left and (self._enrolled < self._seats or rng.random() < 0.6):
                    self._invite(self._enrolled)
                elif rng.random() < 0.25 and self._can_dismiss(status):
                    self._answer(
                        {"command": "dismiss", "worker": str(rng.randrange(self._enrolled))}
                    )

    def _can_dismiss(self, status):
        """Before its first step, a run waits for a machine in place of each that is dismissed."""
        dismissed = sum(worker["state"] == "dismissed" for worker in status["workers"])
        return status["state"] != "waiting" or dismissed < len(self._network.machines) - self._seats

    def _invite(self, number):
        invitation, enrol = key_of(f"invitation {number}"), self._network.fleet.on_enrol
        self._answer(
            {"command": "invite", "invitations": {invitation: ""}, "expires": time.time() + 999}
        )
        request = Enrol(0, key_of(f"worker {number}"), signer_of(number).public, f"host{number}")
        thief = Enrol(0, key_of("a thief"), bytes(32), "thief")
        replies = [isinstance(enrol(invitation, one), Done) for one in (request, thief, request)]
        assert replies == [True, False, True]
        self._enrolled += 1
