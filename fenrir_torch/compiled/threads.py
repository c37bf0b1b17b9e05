"""Sharing a batch's members among threads. The kernels release the GIL."""

import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

import torch

_STEPS_PER_THREAD = 1000  # fewer take less time than starting it

T = TypeVar("T")


def share(work: Callable[[Iterator[int]], None], members: int, steps: int) -> None:
    """Call `work(indices)` on each thread. Every member's index comes up in one of them."""
    if (
        members < 2
        or (count := min(torch.get_num_threads(), members, members * steps // _STEPS_PER_THREAD)) < 2
    ):
        work(iter(range(members)))
        return
    waiting, errors = deque(range(members)), list[BaseException]()

    def indices() -> Iterator[int]:
        with suppress(IndexError):
            while True:
                yield waiting.popleft()

    def run() -> None:
        try:
            work(indices())
        except BaseException as error:  # an interrupt too stops the others
            waiting.clear()
            errors.append(error)

    threads = [threading.Thread(target=run) for _ in range(1, count)]
    for thread in threads:
        thread.start()
    run()
    for thread in threads:
        thread.join()
    if errors:
        raise errors[0]


@contextmanager
def borrowed(make: Callable[[], T], idle: list[T]) -> Iterator[T]:
    """A runner that no other thread is using."""
    try:
        runner = idle.pop()
    except IndexError:
        runner = make()
    try:
        yield runner
    finally:
        idle.append(runner)
