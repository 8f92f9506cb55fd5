"""Public data, which is not part of the project."""

from pathlib import Path

import pytest


def sample(name):
    path = Path(__file__).parents[3] / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public sample {name} is not in ../shared/data")
    return path
