"""Keeping a unit's random numbers apart from those of the user's other threads.

The global generators belong to the whole process. So if another thread ran while some work drew
from them, the work is repeated in a forked child, which has no other threads. If the generators
end elsewhere there, that thread draws too, and later work goes straight to a child.

A warning names the thread. Its own draws may still repeat, so give it a `torch.Generator`.
"""

import sys
import threading
import time
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import TypeVar

from ..errors import BgcError
from ..samples import Array
from ..text import listed, printable
from .forking import ChildError, in_child
from .packing import pack, unpack
from .seeding import DRAWS, LOCK

T = TypeVar("T")

_OUR_THREADS = "bgc-"
_RAREST_TRIAL = 256


def _cpu_times(trusted: Collection[threading.Thread]) -> dict[threading.Thread, float]:
    ours = {threading.current_thread(), *trusted}
    others = (one for one in threading.enumerate() if not _is_harmless(one))
    return {thread: _cpu_time(thread) for thread in others if thread not in ours}


def _is_harmless(thread: threading.Thread) -> bool:
    """Loading a pretrained model leaves tqdm's thread behind, which wakes every 10 seconds."""
    return thread.name.startswith(_OUR_THREADS) or type(thread).__module__ == "tqdm._monitor"


def _cpu_time(thread: threading.Thread) -> float:
    """Where threads have no clocks, each seems to run all the time."""
    # Linux's clock for a thread. pthread_getcpuclockid may crash on one that has just ended.
    if sys.platform == "linux" and thread.native_id:
        with suppress(OSError):
            return time.clock_gettime(~thread.native_id << 3 | 6)
    return time.monotonic()


class Isolation:
    def __init__(self) -> None:
        self.drawing: set[str] = set()
        """The names of threads that ran while the generators were disturbed."""
        self.trusted: set[threading.Thread] = set()
        """Those that run none of the user's code."""
        self._suspected: Counter[str] = Counter()

    def __call__(
        self,
        work: Callable[[], T],
        to_bytes: Callable[[T], Array],
        parse: Callable[[Array], T],
        discard: Callable[[], None] = lambda: None,
    ) -> T:
        """The result of `work`, as if no other thread ran. A child's comes back as bytes.

        `discard` is called if the work was disturbed here, in case it has kept something.
        """
        if DRAWS.get() is not None or not (before := _cpu_times(self.trusted)):
            return work()

        def apart() -> Array:
            DRAWS.set(own := list[object]())
            result = to_bytes(work())
            return pack({"draws": repr(own)}, [result])

        if self.drawing.intersection(thread.name for thread in before):
            with LOCK, suppress(ChildError):
                return parse(unpack(in_child(apart))[1][0])
        token, failure = DRAWS.set(draws := list[object]()), None
        try:
            result = work()
        except BgcError as error:
            failure = error
        finally:
            DRAWS.reset(token)
        if draws and (suspects := self._suspects(before)):
            with LOCK, suppress(ChildError):
                header, (data,) = unpack(in_child(apart))
                if header["draws"] != repr(draws):
                    self.drawing |= suspects
                    discard()
                    return parse(data)
        if failure:
            raise failure
        return result

    def _suspects(self, before: Mapping[threading.Thread, float]) -> set[str]:
        """Those that ran. One that has often run and never drawn is tried less and less often."""
        ran = {thread.name for thread, spent in before.items() if _cpu_time(thread) != spent}
        self._suspected.update(ran)
        counts = [self._suspected[name] for name in ran]
        is_due = any(n <= 16 or n.bit_count() == 1 or n % _RAREST_TRIAL == 0 for n in counts)
        return ran if is_due else set()

    def warnings(self) -> list[str]:
        names = printable(listed(sorted(self.drawing)), 200)
        text = (
            f"another thread ({names}) draws from the global random generators. Micro-batches are "
            "now computed apart from it, but its own draws may repeat. Give it a generator of its "
            "own, such as a torch.Generator."
        )
        return [text] if names else []
