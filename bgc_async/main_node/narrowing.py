"""Tracing a convicted worker's false response to one unit, so that its proof shows only that one.

A tournament does this by itself. After any other conviction the main node knows the truth, so it
can halve the worker's units alone. A worker that stops answering cannot be traced any further.
"""

from dataclasses import replace

import numpy as np

from ..coding.code import Batch
from ..coding.combinations import Response, combined, first_nonzero
from ..coding.field import MODULUS
from ..protocol.answers import Reference
from ..protocol.events import Conviction
from ..protocol.workers import Malformed, Query, validate
from .workers.requests import Requests


async def narrowed(
    charge: Conviction, response: Response, batch: Batch, reference: Reference, requests: Requests
) -> Conviction:
    """The charge, with the unit and the worker's claim for it if those could be had."""
    worker, held = charge.worker, batch.held(charge.worker).tolist()
    truth = (await reference.responses([worker]))[worker]
    if (coordinate := first_nonzero([combined([(1, response), (-1, truth)])])) < 0:
        return charge
    claim, first, last = int(response[coordinate]), 0, len(held)
    while last - first > 1:
        middle = (first + last + 1) // 2
        query = Query(batch.step, held[first], held[middle], coordinate)
        replies = await requests.symbols([worker], query)
        if worker not in replies or isinstance(half := validate(replies[worker], 1), Malformed):
            return charge
        if np.array_equal(half, await reference.stand_in(worker, query)):
            claim, first = (claim - int(half[0])) % MODULUS, middle
        else:
            claim, last = int(half[0]), middle
    return replace(charge, unit=held[first], coordinate=coordinate, claimed=claim)
