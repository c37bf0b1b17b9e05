"""`FenrirModule` under a user's `Trainer`, and what `fit` leaves of the process."""

import importlib
import logging
import os
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import lightning.pytorch as lightning
import numpy as np
import pytest
import torch
from problems import Decay, PredatorPrey, noisy, predator_prey

from fenrir_torch import FenrirLikelihood, FenrirModule, Param, fit
from fenrir_torch.fitting.optimisers.descent import Descent

TIMES = np.linspace(0, 2, 21)
DATA = noisy(predator_prey(TIMES), 0.1)
DECAY = noisy(2 * np.exp(-0.7 * TIMES), 0.05)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}

pytestmark = pytest.mark.filterwarnings("ignore:::lightning", "ignore:::pytorch_lightning")


def predators():
    return FenrirLikelihood(
        PredatorPrey([Param(x, lower=0) for x in (1.5, 0.7, 3.0, 0.8)], Param([4.0, 4.0], lower=0))
    )


@pytest.fixture(
    params=[("lightning.pytorch", "fenrir_torch"), ("pytorch_lightning", "fenrir_torch.pytorch_lightning")]
)
def packages(request):
    return [importlib.import_module(name) for name in request.param]


@pytest.mark.parametrize(
    "options", [{}, {"strategy": "paper"}, {"priors": {"alpha": torch.distributions.Normal(2, 0.1)}}]
)
def test_every_epoch_ends_on_the_best_point_and_logs_its_likelihood(packages, tmp_path, options):
    (pl, ours), seen = packages, []

    class Watch(pl.Callback):
        def on_train_epoch_end(self, trainer, module):
            seen.append((trainer.callback_metrics["nll"].item(), module().item()))

    module, keep = (
        ours.FenrirModule(predators(), TIMES, DATA, **options),
        pl.callbacks.ModelCheckpoint(tmp_path, monitor="nll"),
    )
    start = module().item()
    pl.Trainer(max_epochs=-1, callbacks=[Watch(), keep], **QUIET).fit(module)
    logged, actual = np.transpose(seen)
    assert logged == pytest.approx(actual, abs=1e-6)
    assert (np.diff([start, *logged]) < 0.05).all()
    assert module.result.parameters == fit(predators(), TIMES, DATA, **options).parameters
    best = ours.FenrirModule(predators(), TIMES, DATA)
    best.load_state_dict(torch.load(keep.best_model_path, weights_only=True)["state_dict"])
    assert best().item() == pytest.approx(module.result.nll, abs=0.05)


def stopped(pl, module, folder, epochs):
    trainer = pl.Trainer(max_epochs=epochs, default_root_dir=folder, **QUIET)
    trainer.fit(module)
    return trainer.checkpoint_callback.best_model_path


@pytest.mark.parametrize("epochs", [1, 3, -1])
@pytest.mark.parametrize("with_file", [False, True])
def test_ckpt_path_goes_on_without_repeating_a_stage(packages, tmp_path, epochs, with_file):
    (pl, ours), whole = packages, fit(predators(), TIMES, DATA)
    options = {"checkpoint": tmp_path / "search.json"} if with_file else {}
    first, second = (ours.FenrirModule(predators(), TIMES, DATA, **options) for _ in range(2))
    path = stopped(pl, first, tmp_path, epochs)
    assert first.result.converged == (epochs == -1)
    trainer = pl.Trainer(max_epochs=-1, enable_checkpointing=False, **QUIET)
    trainer.fit(second, ckpt_path=path)
    assert second.result.converged
    assert second.result.estimates == pytest.approx(whole.estimates, rel=1e-4)
    assert trainer.current_epoch == len(second.result.stages) + (epochs == -1)
    assert second.result.stages[0] == whole.stages[0]


@pytest.mark.parametrize("other", ["data", "release"])
def test_a_checkpoint_without_this_search_gives_its_values_as_the_start(tmp_path, other):
    first = FenrirModule(predators(), TIMES, DATA, strategy="local")
    path = stopped(lightning, first, tmp_path, -1)
    if other == "release":
        torch.save({key: x for key, x in torch.load(path).items() if not key.startswith("fenrir")}, path)
    second = FenrirModule(predators(), TIMES, DATA + 1e-6 * (other == "data"), strategy="local")
    lightning.Trainer(max_epochs=-1, enable_checkpointing=False, **QUIET).fit(second, ckpt_path=path)
    assert second.result.stages[0].trace[0] == pytest.approx(first.result.nll, abs=0.05)


def process_state():
    loggers = {
        name: (logger.level, list(logger.filters))
        for name, logger in logging.root.manager.loggerDict.items()
        if isinstance(logger, logging.Logger)
    }
    signals = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    modes = torch.is_grad_enabled(), torch.get_num_threads(), torch.get_default_dtype(), np.geterr()
    return loggers, list(warnings.filters), signals, dict(os.environ), modes


def test_fits_in_threads_are_silent_and_leave_the_process_as_it_was(caplog):
    def fitted(seed):
        return fit(FenrirLikelihood(Decay(Param(1.0))), TIMES, DECAY, seed=seed).parameters

    wanted, before = list(map(fitted, range(6))), process_state()
    lightning_log = logging.getLogger("lightning.pytorch")
    lightning_log.addHandler(caplog.handler)
    with ThreadPoolExecutor(3) as threads:
        found = list(threads.map(fitted, range(6)))
    lightning_log.removeHandler(caplog.handler)
    assert (found, caplog.text) == (wanted, "")
    assert process_state() == before


@pytest.mark.parametrize("stop", [SystemExit(3), KeyboardInterrupt(), TimeoutError()])
def test_what_stops_a_fit_reaches_the_caller_as_it_is(monkeypatch, stop):
    closure, likelihood = Descent.closure, FenrirLikelihood(Decay(Param(1.0)))

    def stopping(descent):
        if descent.name == "polish":
            raise stop
        return closure(descent)

    fit(FenrirLikelihood(Decay(Param(1.0))), TIMES, DECAY)  # its imports are done
    monkeypatch.setattr(Descent, "closure", stopping)
    before = process_state()
    with pytest.raises(type(stop)) as caught:
        fit(likelihood, TIMES, DECAY)
    assert (caught.value is stop, process_state()) == (True, before)
    assert likelihood.prior.rate.item() == pytest.approx(
        1.0 if isinstance(stop, Exception) else 0.7, abs=0.02
    )
