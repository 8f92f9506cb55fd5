"""EPANET models: as the source of a site file, and as the plant. The engine loads on first use."""

from importlib import import_module

from controller.errors import UserError
from controller.site.install_hint import pip_command
from controller.site.model import Site
from plant_sim.hydraulics import Hydraulics


def need_engine() -> None:
    try:
        import_module("plant_sim.epanet.toolkit")
    except ImportError as error:
        install = pip_command(".[epanet]")
        remedy = f"in your checkout of Stillwell, run: {install} (under Python 3.11 to 3.14, on x86-64)"
        raise UserError(f"The EPANET engine cannot be loaded ({error}); {remedy}") from None


def open_model(site: Site, own_rules: bool = False) -> Hydraulics:
    """The model that `site.sim.epanet` names. With `own_rules`, its own controls rule, not setpoints."""
    need_engine()
    from plant_sim.epanet.plant import ModelPlant

    return ModelPlant(site, own_rules)
