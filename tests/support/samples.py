"""Public data, which is not part of the project."""

import pytest

from tests.support.processes import ROOT

DATA = ROOT.parent / "shared" / "data"


def sample(name):
    path = DATA / name
    if not path.exists():
        pytest.skip(f"the public sample {name} is not in ../shared/data")
    return path
