"""`fit`: a quiet Lightning `Trainer` around `FenrirModule`."""

import logging
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment
from tqdm.auto import tqdm

from fenrir_torch.errors import ignoring
from fenrir_torch.evaluation.target import bindable
from fenrir_torch.fitting.module import FenrirModule
from fenrir_torch.fitting.result import FitResult
from fenrir_torch.support.trials import exclusive

# Most of Lightning's messages go to `rank_zero`, in whichever of its packages was imported last.
_TALKATIVE = [
    *(
        f"{x}.utilities.rank_zero"
        for x in ("lightning.pytorch", "lightning.fabric", "pytorch_lightning", "lightning_fabric")
    ),
    *(f"lightning.pytorch.{x}" for x in ("accelerators.cuda", "trainer.connectors.signal_connector")),
]


class _Progress(Callback):
    def __init__(self) -> None:
        self.bar = tqdm(bar_format="{desc} [{elapsed}, {n} evaluations]", leave=False)

    def on_before_optimizer_step(self, trainer: Trainer, module: Any, optimizer: Any) -> None:
        self.bar.set_description_str(
            f"Stage {trainer.current_epoch + 1}, {module.stage.name}: NLL {module.stage.value:.3f}",
            refresh=False,
        )
        self.bar.update()


@contextmanager
def _quietly() -> Iterator[None]:
    """Keep Lightning's tips, and its advice on data loaders and devices, from the user."""
    fitting = threading.current_thread()

    def passes(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.ERROR or threading.current_thread() is not fitting

    # Each fit adds and removes only what is its own, so that threads may overlap.
    loggers = list(map(logging.getLogger, _TALKATIVE))
    with exclusive:
        for logger in loggers:
            logger.filters = [*logger.filters, passes]
    try:
        with ignoring(module=r"lightning\."):
            yield
    finally:
        with exclusive:
            for logger in loggers:
                logger.filters = [other for other in logger.filters if other is not passes]


def train(module: FenrirModule, progress: bool | None, callbacks: Sequence[Callback] = ()) -> FitResult:
    likelihood, module.holds_best = module.likelihood, False
    with bindable(likelihood):
        before = {name: value.clone() for name, value in likelihood.state_dict().items()}
    device = next(iter(before.values())).device if before else None
    on_main_thread = threading.current_thread() is threading.main_thread()
    interrupt, trainer = signal.getsignal(signal.SIGINT), None
    bars = (
        [_Progress()]
        if (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress)
        else []
    )
    try:
        with _quietly(), torch.enable_grad():  # Lightning turns gradients on, and would leave them so
            trainer = Trainer(
                accelerator="cpu" if device is None else device.type,
                devices=1 if device is None or device.index is None else [device.index],
                max_epochs=-1,
                logger=False,
                callbacks=[*bars, *callbacks],
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                plugins=[LightningEnvironment()],  # or else a Slurm job's variables would configure it
            )
            trainer.fit(module)
            if trainer.received_sigterm:  # too late for Lightning to act on it
                raise SystemExit
    except SystemExit as stop:  # also Lightning's answer to Ctrl-C, and to SIGTERM, there with status 0
        module.conclude()
        if trainer is not None and trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise stop.__context__ from None
        raise
    except Exception:
        likelihood.load_state_dict(before)
        raise
    finally:
        likelihood.to(device)
        for progress_bar in bars:
            progress_bar.bar.close()
        if on_main_thread and interrupt is not None:
            signal.signal(signal.SIGINT, interrupt)
    assert module.result is not None
    return module.result
