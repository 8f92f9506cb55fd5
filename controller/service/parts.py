"""What `--controller` makes of a site."""

from controller.errors import UserError
from controller.modbus.timing import slowest_rounds
from controller.site.model import Site


def part_of(site: Site, controller: str | None) -> Site:
    if controller is None:
        return site
    if not site.controllers:
        raise UserError("--controller: the site has no [controllers.NAME] tables; leave the option out")
    from controller.law.division import Division  # `probe` needs the law for nothing else

    return Division(site, slowest_rounds(site)).part(controller)
