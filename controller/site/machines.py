"""Which machine talks to which device, on a site that has several controllers or a standby."""

from collections import defaultdict

from controller.site.model import Device, Site


def owners(site: Site) -> dict[str, str]:
    """The controller of each link."""
    return {link: name for name, controller in site.controllers.items() for link in controller.links}


def tanks_read(site: Site) -> dict[str, set[str]]:
    """By controller: the tanks at the ends of its links, with the other tanks of their zones."""

    def around(end: str) -> list[str]:
        zone = site.tanks[end].zone or end if end in site.tanks else end
        return site.zones.get(zone, [])

    return {
        name: {
            tank
            for link in controller.links
            for end in (site.links[link].tail, site.links[link].head)
            for tank in around(end)
        }
        for name, controller in site.controllers.items()
    }


def writers(site: Site) -> dict[str, list[str]]:
    """By device: the controllers of the links that it drives."""
    found: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for link, name in owners(site).items():
        for device in site.links[link].devices:
            found[device][name] = None
    return {device: list(names) for device, names in found.items()}


def readers(site: Site) -> dict[str, list[str]]:
    """By device: all the controllers that talk to it, in file order."""
    devices_of: defaultdict[tuple[bool, str], set[str]] = defaultdict(set)
    for named in site.points():
        if named.role != "watchdog":
            devices_of[named.key.startswith("tanks."), named.owner].add(named.point.device)
    found: defaultdict[str, dict[str, None]] = defaultdict(dict)
    for name, tanks in tanks_read(site).items():
        links = site.controllers[name].links
        for owner in (*((True, tank) for tank in tanks), *((False, link) for link in links)):
            for device in devices_of[owner]:
                found[device][name] = None
    return {device: list(names) for device, names in found.items()}


def masters(site: Site) -> dict[str, str]:
    """By device: the one controller that writes to it. A counter without outputs goes to the first reader."""
    return {device: names[0] for device, names in (readers(site) | writers(site)).items()}


def standby_may_read(device: Device) -> bool:
    """Not on a serial line, which takes one master, and not if a read would feed the device's timeout."""
    return not device.url.has_checksum and not (device.watchdog and device.watchdog.address is None)


def witnesses(site: Site) -> list[str]:
    """The devices whose watchdog counter shows a standby that the active instance is alive.

    A coil is no witness, since it may have been toggled twice between two reads.
    """
    return [
        name
        for name, device in site.devices.items()
        if standby_may_read(device)
        and device.read_back
        and device.watchdog
        and device.watchdog.address
        and not device.watchdog.address.is_bit
    ]
