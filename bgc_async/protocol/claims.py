"""The contradiction test: what groups of workers claim that the gradient is."""

from dataclasses import dataclass

from ..coding.decoding import Comparison, compare_responses
from .events import Dispute, Round
from .state import Step


@dataclass(frozen=True, eq=False)
class Claims(Comparison):
    step: Step
    workers: tuple[int, ...]
    """The first r are in every group, and each of the others completes one."""

    @property
    def round(self) -> Round:
        step, common = self.step, self.step.code.common
        return Round(step.unidentified, self.workers[:common], self.workers[common:], self.agree)

    @property
    def dispute(self) -> Dispute:
        """Two contradicting groups, as small as the assignment allows.

        Workers that share no data with the others form a code of their own, and one such pool must
        hold the contradiction. Under fractional repetition that leaves two players.
        """
        code, symbols = self.step.code, self.step.symbols_at(self.coordinate, self.workers)
        for pool in code.pools:
            present = [worker for worker in self.workers if worker in pool]
            common = len(pool) - code.replication
            first, *rest = ((*present[:common], other) for other in present[common:])
            total = code.decode_symbol(code.decoding_weights(first, pool), symbols)
            for second in rest:
                rival = code.decode_symbol(code.decoding_weights(second, pool), symbols)
                if rival != total:
                    claims = {worker: symbols[worker] for worker in (*first, second[-1])}
                    return Dispute(self.coordinate, pool, (first, second), claims, (total, rival))
        raise AssertionError("the groups contradict each other, so some pool's groups must")


def compare_groups(step: Step) -> Claims:
    """One round: s_t + 1 groups, which cannot all agree on a false gradient."""
    claims = _compare(step, tuple(step.responses)[: step.quorum])
    step.record(claims.round)
    return claims


def compare_all(step: Step) -> Claims:
    """As many groups as the responses on hand make."""
    return _compare(step, tuple(step.responses))


def _compare(step: Step, workers: tuple[int, ...]) -> Claims:
    found = compare_responses(step.code, {worker: step.responses[worker] for worker in workers})
    return Claims(found.total, found.coordinate, step, workers)
