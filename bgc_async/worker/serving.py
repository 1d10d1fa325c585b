"""A worker's loop: one request at a time, until the main node ends the run."""

from collections.abc import Callable
from contextlib import ExitStack, closing

from ..errors import DeviceMemoryError, InputError
from ..host.allocator import LARGE_DIMENSION, economise, keeping_freed_memory
from ..text import printable
from ..transport.dealer import Dealer
from ..transport.identity import Login
from ..transport.messages import Stop, Work
from ..transport.signatures import Signer
from .options import WorkerOptions
from .worker import Worker


def serve(
    login: Login,
    options: WorkerOptions,
    patience: float,
    say: Callable[[str], None] = lambda text: None,
    enrol_again: Callable[[bool], object] | None = None,
) -> None:
    """`enrol_again` is told whether a run has just ended, and returns once a main node is there."""
    is_idle = False

    def prepare() -> None:
        if enrol_again:
            enrol_again(is_idle)

    with (
        keeping_freed_memory(),
        closing(Dealer(login, patience, say)) as dealer,
        ExitStack() as stack,
    ):
        worker = Worker(options, Signer(login.secret), dealer, say)
        stack.callback(worker.close)
        for request in dealer.requests(prepare if enrol_again else None):
            is_idle = isinstance(request, Stop)
            if isinstance(request, Stop):
                if request.refused:
                    raise InputError(printable(request.text, 2000))
                say(printable(request.text))
                if request.is_final:
                    return
                worker.close()
                dealer.expects_a_pause = True
                continue
            if reply := worker.reply_to(request):
                dealer.answer(reply)
            if worker.is_spent:
                raise DeviceMemoryError("the worker must be restarted")
            # A response is as large as the model, and must not outlast its step.
            del reply
            if isinstance(request, Work) and worker.dimension > LARGE_DIMENSION:
                economise()
