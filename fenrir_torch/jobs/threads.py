"""One thread for each job: the launcher fills the cores, and sums keep their order."""

from collections.abc import Iterator
from contextlib import contextmanager

import torch

from fenrir_torch.jobs.runner import one_thread_each


@contextmanager
def one_thread() -> Iterator[None]:
    """A launcher's worker has loaded torch and NumPy by now, so variables reach only what loads later."""
    from threadpoolctl import threadpool_limits

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with one_thread_each(), threadpool_limits(1):
            yield
    finally:
        torch.set_num_threads(threads)
