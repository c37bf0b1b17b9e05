from configparser import ConfigParser
from pathlib import Path

ROOT = Path(__file__).parents[2]


def test_every_package_is_listed_for_the_wheel():
    # An editable install works without the entry, so nothing else would notice.
    setup = ConfigParser()
    setup.read(ROOT / "setup.cfg", "utf-8")
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("fenrir_torch/**/*.py")}
    assert set(setup["options"]["packages"].split()) == found | {"fenrir_torch.configs"}
