import sys
from pathlib import Path

import pytest

from fenrir_torch.cli import app

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    """The path of a published data set. They are not ours to ship, so they live beside the checkout."""

    def find(name):
        if not (SHARED_DATA / name).exists():
            pytest.skip(f"the published data set {name} is not in ../shared/data")
        return SHARED_DATA / name

    return find


@pytest.fixture(params=["torch", "compiled"])
def backend(request):
    return request.param


@pytest.fixture
def train(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)

    def run(overrides=""):
        words = overrides.split() if isinstance(overrides, str) else overrides
        monkeypatch.setattr(sys, "argv", ["fenrir-train", *words])
        status = 0
        try:
            app.main()
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    yield run
    sys.modules.pop("decay_model", None)
