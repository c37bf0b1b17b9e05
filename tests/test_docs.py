"""The manual's examples run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```({language})\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


def words(text):
    return [float(word) if re.fullmatch(r"-?[\d.]+(e-?\d+)?", word) else word for word in text.split()]


def roughly(word):
    return word if isinstance(word, str) else pytest.approx(word, rel=2e-2)


def shows(printed, shown):
    found, wanted = words(printed), list(map(roughly, words(shown)))
    return any(found[k : k + len(wanted)] == wanted for k in range(len(found)))


def commands(text):
    """Each one's arguments, as a shell hands them over."""
    for line in text.replace("\\\n", " ").splitlines():
        program, _, rest = line.removeprefix(".venv/bin/").partition(" ")
        if program in ("pip", "make"):  # they set up what this test runs in
            continue
        assert program == "fenrir-train"
        script = f'for word in {rest}\ndo printf "%s\\0" "$word"; done'
        yield subprocess.check_output(["bash", "-c", script]).decode().split("\0")[:-1]


@pytest.mark.filterwarnings("ignore:::lightning", "default::fenrir_torch.inference.SamplingWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python|sh")], ids=lambda page: page.name
)
def test_examples_run(page, tmp_path, train, capsys):
    if blocks(page, "sh") and (os.name != "posix" or not shutil.which("bash")):
        pytest.skip("the commands are for a POSIX shell")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    names, printed = {"__name__": "example"}, ""
    for language, text in blocks(page, r"\w+"):
        # A file that a page shows has its name in a comment on its first line.
        if named := re.match(r"# (\S+\.(?:yaml|csv|py))\n", text):
            if (file := tmp_path / named[1]).exists():
                assert file.read_text("utf-8") == text[named.end() :]
            file.write_text(text, "utf-8")
        elif language == "python":
            exec(compile(text, str(page), "exec"), names)
            printed = capsys.readouterr().out
        elif language == "sh":
            for arguments in commands(text):
                status, printed, errors = train(arguments)
                assert status == 0, errors
        elif language == "output":
            assert shows(printed, text), printed


def test_the_api_page_has_every_public_name_and_all_that_the_manual_imports():
    listed = set(
        re.findall(r"\w+", " ".join(re.findall("`[^`]*`", (ROOT / "docs/api.md").read_text("utf-8"))))
    )
    for module in ("", ".io", ".inference", ".plots", ".models", ".experiments.runner"):
        assert set(import_module(f"fenrir_torch{module}").__all__) - listed == set()
    for page in (page for page in PAGES if page.name != "architecture.md"):
        for imported in re.findall(
            r"^from fenrir_torch\S* import (.*)", page.read_text("utf-8"), re.MULTILINE
        ):
            assert set(imported.split(", ")) - listed == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)(?:#([^)]*))?\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
