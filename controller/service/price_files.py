"""The site's prices as they are now. A thread of its own reads each day-ahead file again when it changes."""

import threading
import time
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import TypeAlias

import structlog

from controller.planning.prices import Prices, site_zone
from controller.site.model import Site
from controller.site.tariffs import DayAhead
from controller.tables.day_ahead import PriceFile, fixed_prices_apply, read_price_file, show_moment

_LOOK_EVERY = 2.0  # seconds; a file must also stay the same for this long, as it may be half written
_PATIENCE = 60.0  # seconds for the first reading, and between tries of a file that could not be used

_Source: TypeAlias = tuple[DayAhead, tzinfo | None]
_Version: TypeAlias = tuple[int, ...]

log = structlog.get_logger()


def _version(path: Path) -> _Version:
    try:
        status = path.stat()
    except OSError as error:
        return (error.errno or 0,)
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@dataclass
class _Watched:
    since: float
    """When it was last read, or first wanted, on the monotonic clock."""
    file: PriceFile | None = None
    read: _Version = ()
    seen: _Version = ()


class PriceFiles:
    """`prices` and `faults` never wait for a disk, and any thread may use them."""

    def __init__(self, site: Site) -> None:
        self._lock, self._wake = threading.Lock(), threading.Event()
        self._thread: threading.Thread | None = None
        self._closed = False
        self._site, self.prices = site, Prices(site, default_zone=None)
        self._watched: dict[_Source, _Watched] = {}
        self._by_tariff: dict[str, tuple[Path, _Watched]] = {}
        self.follow(site)

    def follow(self, site: Site) -> None:
        """The site's fixed prices apply at once. A file that the last site had too keeps its prices."""
        zone = site_zone(site, None)
        sources = {name: (t.day_ahead, zone) for name, t in site.tariffs.items() if t.day_ahead}
        with self._lock:
            old, self._site = self._site, site
            self._watched = {
                source: self._watched.get(source) or _Watched(since=time.monotonic())
                for source in sources.values()
            }
            self._by_tariff = {name: (each[0].file, self._watched[each]) for name, each in sources.items()}
            self._publish(anew=old.tariffs != site.tariffs or zone != self.prices.zone)
        if sources and self._thread is None:
            self._thread = threading.Thread(target=self._keep_looking, name="price files", daemon=True)
            self._thread.start()
        else:
            self._wake.set()

    def faults(self, now: float) -> dict[str, str]:
        """For each tariff whose file has no price for the POSIX time `now`, a sentence that says why."""
        faults = {}
        for name, (path, watched) in self._by_tariff.items():
            if file := watched.file:
                fault = file.fault_at(now, self.prices.zone)
            else:
                fault = "has not been read yet; check its disk" * (
                    time.monotonic() > watched.since + _PATIENCE
                )
            if fault:
                faults[name] = fixed_prices_apply(name, path, fault)
        return faults

    def close(self) -> None:
        self._closed = True
        self._wake.set()

    def _publish(self, anew: bool = False) -> None:
        markets = {
            name: watched.file.market
            for name, (_, watched) in self._by_tariff.items()
            if watched.file and watched.file.market
        }
        if anew or markets != self.prices.day_ahead:
            self.prices = Prices(self._site, markets, default_zone=None)

    def _keep_looking(self) -> None:
        while not self._closed:
            for (source, zone), watched in self._watched.items():
                self._look(source, zone, watched)
            self._wake.wait(_LOOK_EVERY)
            self._wake.clear()

    def _look(self, source: DayAhead, zone: tzinfo | None, watched: _Watched) -> None:
        before, watched.seen = watched.seen, _version(source.file)
        if old := watched.file:
            # The fault may lie outside the file, as with a reader that has since been installed.
            try_again = old.fault and time.monotonic() > watched.since + _PATIENCE
            if watched.seen != before or (watched.seen == watched.read and not try_again):
                return
        try:
            file = read_price_file(source, zone)
        except Exception as error:  # this thread must outlive any file
            log.error("price_file_failed", message=f"cannot read {source.file}", exc_info=True)
            file = PriceFile(fault=f"cannot be read ({type(error).__name__}); see the log")
        if _version(source.file) != watched.seen:
            return
        with self._lock:
            watched.file, watched.read, watched.since = file, watched.seen, time.monotonic()
            self._publish()
        if file.market and file != old:
            until = show_moment(file.market.edges[-1], zone)
            log.info("prices_read", message=f"{source.file.name} has prices until {until}")
