"""One thread for each job: the launcher fills the cores, and sums keep their order."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")


@contextmanager
def one_thread_each() -> Iterator[None]:
    """Numerical libraries read these as they load, so a worker must inherit them."""
    before = {name: os.environ[name] for name in _THREAD_VARIABLES if name in os.environ}
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, "1"))
    try:
        yield
    finally:
        for name in _THREAD_VARIABLES:
            del os.environ[name]
        os.environ.update(before)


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
