"""Starts and stops one device's pumps by their `run` points. A drive starts only on a change from off to on.

    the drive is   since                                                    to run, it is sent
    stopped        off was written and confirmed                            each step of `on`
    started        the last step was sent, or it was found really running   the last step, which it holds
    in doubt       the service started, the device was out of touch, its    off, and then each step
                   status was not ready, or it reads back another value

A pump is found really running if it holds the last step and its `running` point agrees. A plain coil needs no
such point, unless its device stops by a timeout of its own, which leaves the coil as it was. Nor does a
pump that a standby takes over before any timeout can have fired.
"""

import asyncio
import math
from collections.abc import Collection
from dataclasses import dataclass
from enum import Enum, auto

from controller.arrays import Floats
from controller.field.write_sequence import Send, WriteState
from controller.modbus.codec import encode
from controller.site.points import Address, Command
from controller.supervisor import PumpReadings

_STEP_TIME = 0.05  # seconds for which a step is left, so that a drive which scans its control word sees it
_RESTARTS = 2  # in a row, for a command that reads back as something else


class _State(Enum):
    STOPPED = auto()
    STARTED = auto()
    IN_DOUBT = auto()


@dataclass(kw_only=True)
class _Drive:
    command: Command
    point: int
    pump: int
    has_running: bool
    shows_by_itself: bool
    """Its run point alone says whether it runs."""
    state: _State = _State.IN_DOUBT
    holds: float | None = None
    """1 for on, 0 for off and NaN for another value, as last read or sent. None before either."""
    interrupted: bool = False
    """A reply was missed, and `running` has not been seen since."""
    turning: bool = False
    """By the last word of its `running` point."""
    presumed: bool = False
    """Another instance had it running a moment ago, and nothing has been read since."""
    misread: int = 0
    """Read-backs in a row that did not show the on that was sent."""


class RunCommands:
    def __init__(self, name: str, shared: WriteState, send: Send) -> None:
        self._send, self._resets = send, shared.in_force.resets
        device, outputs = shared.site.devices[name], shared.outputs
        self._window = device.send_window(shared.site.control.period)
        self._reads_back = device.read_back
        self._times_out = device.watchdog is not None and device.watchdog.address is None
        self._drives: dict[Address, _Drive] = {}
        self._unread = False
        """A reply was missed, and the device has not been read since."""
        for number in shared.requests_of[name]:
            named = shared.requests[number].points[0]
            if isinstance(command := named.point, Command):
                pump, point = (
                    shared.site.links[named.owner].named_pumps[named.pump or 0],
                    outputs.numbers[named.key],
                )
                plain = command.type == "bool" and not (pump.setpoint or pump.running or self._times_out)
                self._drives[command.address] = _Drive(
                    command=command,
                    point=point,
                    pump=point - outputs.first_switch,
                    has_running=pump.running is not None,
                    shows_by_itself=plain,
                )

    def __bool__(self) -> bool:
        return bool(self._drives)

    def __contains__(self, address: Address) -> bool:
        return address in self._drives

    @property
    def any_turning(self) -> bool:
        return any(drive.turning for drive in self._drives.values())

    def inherit(self, old: "RunCommands") -> None:
        for address, drive in self._drives.items():
            was = old._drives.get(address)
            if was and (was.command.on, was.command.off) == (drive.command.on, drive.command.off):
                drive.state, drive.holds, drive.turning = (
                    was.state,
                    was.holds,
                    was.turning and drive.has_running,
                )

    def presume(self, running: Collection[int]) -> None:
        for drive in self._drives.values():
            drive.presumed = drive.pump in running

    def missed(self) -> None:
        self._unread = True

    def was_read(self, after_long: bool) -> None:
        """After one miss a drive is in doubt only if it is seen to have stopped."""
        for drive in self._drives.values() if self._unread or after_long else ():
            if drive.presumed and not self._unread:
                drive.state, drive.presumed = _State.STARTED, False
                continue
            drive.presumed = False
            drive.interrupted = True
            if after_long:
                drive.state = _State.IN_DOUBT
        self._unread = False

    def timed_out(self) -> None:
        for drive in self._drives.values():
            drive.state, drive.turning = _State.IN_DOUBT, False

    def read_back(self, values: Floats) -> None:
        """`values` are those of the whole site."""
        for drive in self._drives.values():
            drive.holds = float(values[drive.point])
            started = drive.state is _State.STARTED
            was_excused = drive.misread > _RESTARTS
            drive.misread = drive.misread + 1 if started and drive.holds != 1 else 0
            if drive.misread > _RESTARTS and (drive.turning or not drive.has_running):
                continue  # another start would only wear the motor
            if drive.holds != started or (was_excused and started):
                drive.state = _State.IN_DOUBT

    def see(self, pumps: PumpReadings | None) -> None:
        """Each cycle, with its readings."""
        for drive in self._drives.values():
            ready, running = (pumps.ready[drive.pump], pumps.running[drive.pump]) if pumps else (1, math.nan)
            if ready == 0 or (drive.interrupted and running == 0):
                drive.state = _State.IN_DOUBT
            elif drive.state is _State.IN_DOUBT and (
                (running == 1 and drive.holds in (1, None)) or (drive.shows_by_itself and drive.holds == 1)
            ):
                drive.state = _State.STARTED
            if not math.isnan(running):
                drive.interrupted, drive.turning = False, bool(running)

    def due(self, values: Floats) -> list[int]:
        """The points to write even where only changes are: those in doubt, and those that turn unasked.

        Where the device has its own timeout they all are, since some makes count only their control word.
        """
        return [
            drive.point
            for drive in self._drives.values()
            if self._times_out
            or drive.state is _State.IN_DOUBT
            or (drive.turning and not values[drive.point])
        ]

    async def write(self, address: Address, values: Floats, deadline: float) -> None:
        drive = self._drives[address]
        if not values[drive.point]:
            await self.stop(address)
            return
        if self._unread and self._reads_back and drive.state is _State.STARTED:
            return  # if it has restarted, on would not start it, and would hide that from the next read
        *steps, last = drive.command.on
        if drive.state is _State.IN_DOUBT:
            await self.stop(address, deadline)
            await self._pause(drive)
        if drive.state is _State.STOPPED:
            for step in steps:
                drive.state, drive.holds = _State.IN_DOUBT, math.nan
                await self._put(drive, step, deadline)
                await self._pause(drive)
        # Should this one not arrive, it makes the same change when it is sent again.
        drive.state, drive.holds = _State.STARTED, 1
        await self._put(drive, last, deadline)

    async def stop(self, address: Address, deadline: float = math.inf) -> None:
        drive = self._drives[address]
        drive.state, drive.holds = _State.IN_DOUBT, 0
        await self._put(drive, drive.command.off, deadline)
        drive.state = _State.STOPPED

    async def reset_trips(self, values: Floats, deadline: float) -> None:
        """Each reset is taken before it is sent, so one that fails is never repeated."""
        for address, drive in self._drives.items() if self._resets else ():
            if drive.pump in self._resets and not values[drive.point]:
                self._resets.discard(drive.pump)
                if drive.command.reset is not None:
                    drive.state, drive.holds = _State.IN_DOUBT, math.nan
                    await self._put(drive, drive.command.reset, deadline)
                    await self._pause(drive)
                    await self.stop(address)

    def drop_resets(self) -> None:
        """One that was kept for later could restart a pump when nobody expects it."""
        self._resets.difference_update(drive.pump for drive in self._drives.values())

    async def _put(self, drive: _Drive, value: int, deadline: float) -> None:
        command = drive.command
        await self._send(command.address, encode([value], command.type, command.order)[0], deadline)

    async def _pause(self, drive: _Drive) -> None:
        """However many pumps start together, their pauses leave most of the send window."""
        await asyncio.sleep(min(_STEP_TIME, self._window / (4 * len(drive.command.on) * len(self._drives))))
