import tomllib
from pathlib import Path

from controller.site.extras import EXTRAS


def test_each_hint_installs_what_its_extra_does():
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text())["project"]
    declared = project["optional-dependencies"]
    assert {e.name: list(e.requirements) for e in EXTRAS} == {e.name: declared[e.name] for e in EXTRAS}
