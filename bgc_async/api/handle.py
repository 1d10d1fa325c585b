"""What `protect` and `open_cluster` have in common: the user's own loop asks for each step."""

from collections.abc import Mapping
from contextlib import AbstractAsyncContextManager

from ..errors import InputError
from ..main_node.job.settings import LOCAL_OPTIONS
from ..main_node.opening import open_session
from ..main_node.session import Session
from ..text import listed

LOOP_OPTIONS = {"steps", "lr", "optimizer", "scheduler", "resume", "checkpoint_every"}
LOOP_OPTIONS |= {"local_steps", *LOCAL_OPTIONS}


class ClusterHandle:
    """What a user's loop holds. It can still be read after the workers have stopped."""

    def __init__(self, session: Session) -> None:
        self._session = session

    @property
    def convicted(self) -> list[int]:
        """The workers that were shown to be faulty so far, sorted."""
        return sorted(self._session.journal.history.convicted)

    @property
    def doubt(self) -> str | None:
        """Why the gradients so far may be false, once more than s workers have been convicted."""
        doubt = self._session.journal.history.doubt
        return doubt.text if doubt else None

    @property
    def run_dir(self) -> str:
        """The run's folder."""
        return str(self._session.folder.path)


def open_for_a_loop(
    data: object, options: Mapping[str, object], decided: set[str]
) -> AbstractAsyncContextManager[Session]:
    if stray := sorted(decided.intersection(options)):
        raise InputError(f"your own loop decides {listed(stray)}. Leave that out.")
    if options.get("compress"):
        raise InputError(
            "compress needs local steps, and your own loop asks for each exact gradient. Leave it "
            "out, or use train() with local_steps."
        )
    return open_session(data, options, own_loop=True)
