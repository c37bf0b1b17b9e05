"""Real launches. Each job is a new process, so they do as little as will show that a launcher works."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

COMMAND = [sys.executable, str(Path(__file__).parents[2] / "scripts" / "train.py")]
FIT = "experiment=starts model=logistic model._target_=fragile.Logistic data.path=data.csv starts=6"
pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and a shell")
FRAGILE = """
import os, signal
from pathlib import Path
from fenrir_torch.jobs.folder import Folder
from fenrir_torch.models import Logistic

def put(self, key, row, put=Folder.put):
    if key["start"] == 2 and Path("kill").exists():
        Path("kill").unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    put(self, key, row)

if Path("kill").exists():
    Folder.put = put
"""


@pytest.fixture
def agrees_with_one_process(train):
    """The data and the model are in the working directory, which a worker must therefore share."""
    Path("data.csv").write_text("t,y\n0,1\n1,2.3\n2,4.6\n3,6.8\n4,8.7\n5,9.4\n6,9.9\n", "utf-8")
    Path("fragile.py").write_text(FRAGILE, "utf-8")
    assert train(f"{FIT} output=whole")[0] == 0  # it also compiles the kernels for the jobs

    def check():
        assert train("experiment=gather output=parts")[::2] == (0, "")
        whole, parts = (json.loads(Path(x, "result.json").read_bytes()) for x in ("whole", "parts"))
        for key in ("parameters", "standard_errors", "nll", "optima", "stages", "evaluations"):
            assert parts[key] == whole[key]

    yield check
    sys.modules.pop("fragile")


def launch(launcher, within=()):
    command = [*within, *COMMAND, *FIT.split(), f"launcher={launcher}", "shards=2", "output=parts"]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def test_a_job_killed_under_submitit_loses_one_start_and_joblib_does_the_rest(train, agrees_with_one_process):
    Path("kill").touch()
    assert launch("submitit_local").returncode == 1
    status, _, err = train("experiment=gather output=parts")
    assert status == 0
    assert "2 of 6 tasks are missing (start=2; start=5) because shard=1 did not finish" in err

    again = launch("joblib")
    assert again.returncode == 0, again.stderr
    assert "Shard 0 of 2 has its 3 tasks, 0 of them new" in again.stdout
    assert "Shard 1 of 2 has its 3 tasks, 2 of them new" in again.stdout
    agrees_with_one_process()


def test_the_slurm_config_makes_one_array_of_single_core_jobs(tmp_path, monkeypatch):
    # There is no Slurm here: these stand-ins keep the script that was submitted, and refuse it.
    for name, body in {"sbatch": 'cp "$1" submitted.sh; exit 1', "srun": "exit 1"}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n", "utf-8")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=":")
    monkeypatch.chdir(tmp_path)
    assert launch("slurm").returncode == 1
    script = Path("submitted.sh").read_text("utf-8")
    assert all(f"#SBATCH --{x}" in script for x in ("array=0-1", "cpus-per-task=1", "time=240"))


@pytest.mark.skipif(find_spec("ray") is None, reason="the extra ray is not installed; it excludes joblib")
def test_a_ray_head_on_loopback(request):
    # In namespaces of its own, Ray has no network but loopback, and none of its processes outlives the test.
    private = ["unshare", "--map-root-user", "--net", "--pid", "--mount-proc", "--kill-child"]
    if not all(map(shutil.which, ("unshare", "ip"))) or subprocess.run([*private, "true"]).returncode:
        pytest.skip("this system gives no private network to run Ray in")
    check = request.getfixturevalue("agrees_with_one_process")
    done = launch("ray", [*private, sys.executable, str(Path(__file__).with_name("ray_cluster.py"))])
    assert done.returncode == 0, done.stdout + done.stderr
    check()
