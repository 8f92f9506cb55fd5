"""The pytest fixture that gives a test a running virtual plant."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from os import PathLike
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from plant_sim.virtual_plant import VirtualPlant


@pytest.fixture
def virtual_plant() -> Iterator[Callable[..., "VirtualPlant"]]:
    """`virtual_plant("site.toml")` starts a plant_sim.VirtualPlant, which stops when the test ends."""
    from plant_sim.virtual_plant import VirtualPlant

    with ExitStack() as running:

        def start(
            site: str | PathLike[str], *, free_ports: bool = True, wait_for_master: bool = False
        ) -> VirtualPlant:
            plant = VirtualPlant(site, free_ports=free_ports, wait_for_master=wait_for_master)
            return running.enter_context(plant)

        yield start
