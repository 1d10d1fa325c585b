"""Work that a pass hands to another thread, and threads that only run beside it."""

import threading
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import pytest

from bgc_async.errors import UnportableError
from bgc_async.portable.mode import portable
from tests.portable.operators import values
from tests.torch_support import torch

X = values((16, 300), 0)


def work(x=X):
    return (x @ x.T / 300).tanh()


def in_a_thread(function):
    thread = threading.Thread(target=function)
    thread.start()
    thread.join()


def in_a_new_pool(function):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(function).result()


@pytest.mark.parametrize(
    "hand_over", [in_a_thread, in_a_new_pool, lambda f: in_a_thread(lambda: in_a_new_pool(f))]
)
@pytest.mark.parametrize(
    "function", [work, lambda: torch.randperm(5), lambda: X.clone().requires_grad_() * 2]
)
def test_work_in_a_new_thread_is_refused(hand_over, function):
    with pytest.raises(UnportableError, match=r"another thread.*Do that work in the"), portable():
        hand_over(function)


@pytest.mark.parametrize("kind", [ThreadPoolExecutor, ThreadPool])
def test_work_in_an_earlier_pool_is_refused_and_the_pool_stays_as_it_was(kind):
    with kind(1) as pool:
        before = list(pool.map(work, [X]))
        with pytest.raises(UnportableError, match="another thread"), portable():
            list(pool.map(work, [X]))
        assert torch.equal(*before, *pool.map(work, [X]))


def test_a_backward_pass_is_watched_too():
    x = X.clone().requires_grad_()
    x.register_hook(lambda _: in_a_thread(work))
    with pytest.raises(UnportableError, match="another thread"), portable():
        x.sum().backward()


def forked(x):
    return torch.jit.wait(torch.jit.fork(torch.tanh, x))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_fork_runs_in_place_or_is_refused():
    with portable():
        assert torch.equal(forked(X), X.tanh())
    scripted = torch.jit.script(forked)
    with pytest.raises(UnportableError, match="another thread"), portable():
        scripted(X)


def test_a_thread_that_only_runs_meanwhile_is_neither_refused_nor_changed():
    def draw():
        return torch.randn(99, generator=torch.Generator().manual_seed(0)).sum()

    begun, found = threading.Event(), []

    def prefetch():
        begun.wait()
        in_a_new_pool(lambda: found.append(draw()))

    thread = threading.Thread(target=prefetch)
    thread.start()
    with portable():
        begun.set()
        thread.join()
    assert found == [draw()]


def test_a_logger_may_read_values_and_the_hooks_are_removed():
    start, found = threading.Thread.start, []
    with portable():
        loss = X.clone().requires_grad_().sum()
        in_a_thread(lambda: found.append(loss.detach().clone().item()))
    assert found == [loss.item()]
    assert threading.Thread.start is start
