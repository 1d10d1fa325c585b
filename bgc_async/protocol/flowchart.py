"""The main node's protocol for one step: Fig. 2 of the paper."""

from dataclasses import dataclass
from typing import Literal

from ..coding.decoding import locate_errors
from ..coding.field import Integers
from .claims import Claims, compare_all, compare_groups
from .events import Conviction, Correction
from .state import Step
from .tournament import play_tournament


@dataclass(frozen=True)
class Decoded:
    gradient: Integers
    method: Literal["groups", "decoder", "alone"]


async def verified_gradient(step: Step) -> Decoded:
    """The exact sum of the step's partial gradients, whatever up to s workers send."""
    await step.gather()
    if not step.responses:
        return Decoded(await step.reference.gradient(), "alone")

    while step.unidentified > step.correctable:
        claims = compare_groups(step)
        if claims.agree:
            return await accept(step, claims)
        await step.convict(await play_tournament(step, claims.dispute))
        await step.gather()
    return await correct_errors(step)


async def accept(step: Step, claims: Claims) -> Decoded:
    """The gradient is settled. The decoder goes on to name any liars outside the groups."""
    if len(claims.workers) < len(step.responses) or step.wants_check:
        return await correct_errors(step)
    return Decoded(claims.gradient, "groups")


async def correct_errors(step: Step) -> Decoded:
    """Locate the errors of one bad coordinate, erase their senders, and repeat.

    Each liar may spoil other coordinates, so one look is not enough. Workers are convicted only
    while a quorum stays behind that contradicts them.
    """
    await step.add_check()
    while not (claims := compare_all(step)).agree:
        symbols = step.symbols_at(claims.coordinate, step.responses)
        spare = len(symbols) - step.quorum
        errors = locate_errors(step.code, symbols, radius=min(spare, step.unidentified))
        if errors:
            step.record(Correction(claims.coordinate, symbols, tuple(errors)))
            await step.convict(
                [
                    Conviction(
                        worker, "decoder", None, claims.coordinate, symbols[worker], expected
                    )
                    for worker, expected in errors.items()
                ]
            )
            await step.add_check()
        elif spare < min(step.unidentified, step.correctable):
            await step.gather(extra=spare + 1)
        else:
            if step.is_guarded and not step.unidentified:
                # A local computation names the liar, however many there are.
                step.record(claims.round)
                await step.convict(await play_tournament(step, claims.dispute))
            raise step.too_many_faults("the responses cannot be decoded")
    step.record(claims.round)
    return Decoded(claims.gradient, "decoder")
