"""EPANET models: as the source of a site file, and as the plant. The engine loads on first use."""

from controller.site.model import Site
from plant_sim.hydraulics import Hydraulics


def open_model(site: Site, own_rules: bool = False) -> Hydraulics:
    """The model that `site.sim.epanet` names. With `own_rules` it ignores setpoints and runs its own controls."""
    raise NotImplementedError
