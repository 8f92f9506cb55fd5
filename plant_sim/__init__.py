"""A virtual water plant, to try a site and to test a Modbus master against.

The public API is `__all__`; every other name may change. It loads on first use, because pytest imports this
package at every start.
"""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from plant_sim.virtual_plant import VirtualPlant

__all__ = ["VirtualPlant"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'plant_sim' has no attribute {name!r}")
    from plant_sim.virtual_plant import VirtualPlant

    return VirtualPlant
