"""The one message that says how the work was divided, and what would make it faster."""

from collections.abc import Callable, Iterable, Sequence

from torch import nn

from ....text import counted, listed, printable
from ..reading import LOSS, module_at
from .planner import BATCH_NORM, Request

_MOST_NAMES = 3


class Summary:
    def __init__(self, root: nn.Module, tell: Callable[[str, bool], None]) -> None:
        self._root, self._tell, self._is_told = root, tell, False
        self._went: dict[str, tuple[int, int, str]] = {}
        """For each module: its units, its rows, and why it was not split."""
        self._stayed: dict[str, str] = {}
        self._alone: set[str] = set()
        self._micro_batch = 0
        self.workers = 0
        """That could each have a unit of their own."""

    def went(self, request: Request, sizes: Sequence[int], why: str, is_alone: bool) -> None:
        self._went[request.path], self._micro_batch = (
            (len(sizes), sum(sizes), why),
            request.micro_batch,
        )
        if is_alone and request.path not in self._alone:
            self._alone.add(request.path)
            self._tell(
                f"the code of {self._names([request.path])} has changed since the workers joined, "
                "so the main node computes its calls. Give their factory that code, and restart.",
                True,
            )

    def stayed(self, path: str, why: str) -> None:
        self._stayed.setdefault(path, printable(why, 300))

    def _names(self, paths: Iterable[str]) -> str:
        names = [{"": "the model", LOSS: "the loss"}.get(path, f"`{path}`") for path in paths]
        more = [f"{len(names) - _MOST_NAMES} more"] if names[_MOST_NAMES:] else []
        return printable(listed([*names[:_MOST_NAMES], *more]), 200)

    def tell(self) -> None:
        """After the first forward pass of the loop, once its backward pass begins."""
        if self._is_told:
            return
        self._is_told = True
        groups: dict[tuple[int, int, str], list[str]] = {}
        for path, facts in self._went.items():
            groups.setdefault(facts, []).append(path)
        sentences = [self._of_calls(paths, *facts) for facts, paths in groups.items()][:_MOST_NAMES]
        if not self._went:
            sentences = [
                "no call of the model went to the workers, so this process did all the work."
            ]
        if stayed := [path for path in self._stayed if path not in self._went]:
            why = self._stayed[stayed[0]]
            sentences.append(
                f"A call of {self._names(stayed[:1])} runs in this process, as it {why}."
            )
        if self._went and (share := self._share_at_home()) >= 0.005:
            sentences.append(f"No call that goes out has the other {share:.0%} of the parameters.")
        text = " ".join(sentences)
        self._tell(text[0].lower() + text[1:], not self._went)

    def _of_calls(self, paths: Sequence[str], units: int, rows: int, why: str) -> str:
        subject, batch = f"A call of {self._names(paths)}", counted(rows, "row")
        if units > 1:
            text = f"{subject} is split into {units} units of its {batch}."
            is_short = units < self.workers and rows > units and LOSS not in paths
            return text + (" A smaller micro_batch would use more workers." if is_short else "")
        if not why:
            text = (
                f"{subject} is one unit, as it has {batch} and micro_batch is {self._micro_batch}."
            )
            return text + (" A smaller micro_batch would share it out." if rows > 1 else "")
        text = f"{subject} is one unit, as it {printable(why, 300)}."
        if why == BATCH_NORM:
            text += ' batch_norm="micro-batch" would share it out, with statistics over each unit.'
        return text

    def _share_at_home(self) -> float:
        def sizes(module: nn.Module) -> dict[int, int]:
            return {id(p): p.numel() for p in module.parameters() if not nn.parameter.is_lazy(p)}

        out: dict[int, int] = {}
        for path in self._went:
            if (module := module_at(self._root, "" if path == LOSS else path)) is not None:
                out |= sizes(module)
        return 1 - sum(out.values()) / max(1, sum(sizes(self._root).values()))
