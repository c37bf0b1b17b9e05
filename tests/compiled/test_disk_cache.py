"""Processes share the kernels' cache, and nothing that happens to it costs more than a recompile."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import fenrir_torch
from fenrir_torch.compiled.jit import _SealedFiles

JIT = Path(fenrir_torch.__file__).parent / "compiled" / "jit.py"
# jit.py is loaded by its path, because importing the package would cost each child the import of torch.
CHILD = f"""
import importlib.util, sys
spec = importlib.util.spec_from_file_location("jit", {str(JIT)!r})
jit = sys.modules["jit"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(jit)

@jit.kernel
def triple(x):
    return 3 * x

print("ready", flush=True)
sys.stdin.read()
assert triple(14) == 42
print("compiled" if triple.stats.cache_misses else "loaded")
"""


@pytest.fixture
def children(tmp_path):
    """Runs so many at the same moment, after `meanwhile`, and returns what each had to do."""
    (tmp_path / "child.py").write_text(CHILD, "utf-8")

    def run(count=1, meanwhile=lambda: None):
        env = os.environ | {
            "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
            "XDG_CACHE_HOME": str(tmp_path / "home"),
        }
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [sys.executable, "child.py"]
        started = [subprocess.Popen(command, cwd=tmp_path, env=env, text=True, **pipes) for _ in range(count)]
        for child in started:
            child.stdout.readline()
        meanwhile()
        for child in started:
            child.stdin.close()
            child.stdin = None
        said = [child.communicate(timeout=120) for child in started]
        assert [child.returncode for child in started] == [0] * count, said
        return [out.strip() for out, _ in said]

    return run


def test_processes_that_compile_at_once_leave_a_cache_that_works(children):
    assert "compiled" in children(3)
    assert children() == ["loaded"]


def test_a_damaged_cache_is_compiled_again_and_mended(children, tmp_path):
    children()
    for ending in ("nbi", "nbc"):  # the index, and the machine code
        for path in tmp_path.glob(f"cache/*/*.{ending}"):
            path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        assert children() == ["compiled"]
    assert children() == ["loaded"]


def test_one_wrong_bit_in_the_machine_code_is_noticed(children, tmp_path):
    children()
    (path,) = tmp_path.glob("cache/*/*.nbc")
    content = bytearray(path.read_bytes())
    content[content.index(b"triple", len(content) // 2)] ^= 1  # leaves a valid pickle
    path.write_bytes(content)
    assert children() == ["compiled"]


def test_code_that_was_filed_under_another_key_is_not_used(tmp_path):
    files = _SealedFiles(str(tmp_path), "kernel", 0)
    files.save("mine", b"my code")
    files.save("yours", b"your code")
    (tmp_path / "kernel.1.nbc").write_bytes((tmp_path / "kernel.2.nbc").read_bytes())
    assert (files.load("mine"), files.load("yours")) == (None, b"your code")


def test_no_folder_for_the_cache_is_needed(children, tmp_path):
    for name in ("cache", "__pycache__", "home"):  # a file in a folder's place stops root too
        (tmp_path / name).touch()
    assert children() == ["compiled"]


def test_a_cache_that_becomes_unwritable_is_done_without(children, tmp_path):
    def block():
        (tmp_path / "cache").rename(tmp_path / "moved")
        (tmp_path / "cache").touch()

    assert children(meanwhile=block) == ["compiled"]
