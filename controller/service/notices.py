"""What the service says when it starts, while it runs, and when it stops."""

from collections.abc import Mapping
from pathlib import Path

import structlog

from controller.site.model import Site
from controller.site.units import show_count, show_time
from controller.supervisor import Snapshot, Supervisor, listing

log = structlog.get_logger()


def started(site: Site, state_dir: Path, observing: bool, active: bool) -> None:
    doing = (
        "observing, and writing nothing to," if observing else "controlling" if active else "standing by for"
    )
    size = f"{show_count(len(site.tanks), 'tank')}, {show_count(len(site.links), 'link')}"
    message = f"{doing} {site.name}: {size}, every {show_time(site.control.period)}"
    log.info("started", message=message, state_dir=str(state_dir))
    for name, device in site.devices.items() if observing else ():
        if device.watchdog and device.watchdog.address is None:
            message = (
                f"reading {name} feeds its communication timeout, so while this instance observes, "
                "the device does not stop if its master fails"
            )
            log.warning("feeds_timeout", subject=name, message=message)


def status(snapshot: Snapshot) -> str:
    doing = "Observing" if snapshot.observing else "Controlling"
    lost, blind = len(snapshot.devices.lost), int((snapshot.tanks.quality != 0).sum())
    return f"{doing} {snapshot.site.name}" + (
        f"; devices lost: {lost}; levels unknown: {blind}" if lost or blind else ""
    )


def links_stopped(supervisor: Supervisor, failed: Mapping[str, str]) -> str:
    """Logs each stop that has failed, and returns the words for the whole."""
    site = supervisor.site
    for name, reason in failed.items():
        message = f"cannot stop the links of {name}, so {_fate(site, name)}: {reason}"
        log.error("stop_failed", subject=name, message=message)
    done = "stopped" if failed else "stopped, with every link at rest"
    if alone := _with_fallback(site):
        done += f"{'; ' if failed else ' for now; '}once their watchdogs fire, the devices run "
        done += f"{listing(alone)} alone, whatever the mode"
        tagged = {list(site.links)[link] for link, _ in supervisor.tags.on}
        if at_risk := [name for name in alone if name in tagged]:
            message = f"without the service, the fallback can start what is tagged out in {listing(at_risk)}"
            log.error("tag_not_binding", message=message)
    return done


def _with_fallback(site: Site, device: str | None = None) -> list[str]:
    return [name for name, link in site.links.items() if link.fallback and device in (None, link.device)]


def _fate(site: Site, device: str) -> str:
    if alone := _with_fallback(site, device):
        return f"once its watchdog has fired it runs {listing(alone)} alone, and stops any others"
    return "its watchdog must stop them" if site.devices[device].watchdog else "they may still run"
