"""Records a step's setpoints as in force, for an offline run, which has no field layer to do so."""

from collections.abc import Collection

import numpy as np

from controller.supervisor.pump_watch import PumpWatch
from controller.supervisor.setpoints_in_force import SetpointsInForce, both_ways
from controller.supervisor.snapshot import Snapshot


def deliver(
    step: Snapshot, in_force: SetpointsInForce, pumps: PumpWatch, now: float, failed: Collection[str]
) -> None:
    bound = both_ways(step.decision.drive)
    taken = np.ones(step.network.links, dtype=bool)
    for device, links in in_force.links_of.items():
        if device in step.devices.lost or device in failed:
            taken[links] = False
            if device not in step.devices.lost:
                in_force.sending(device, in_force.share(device, bound))
        if device not in step.devices.lost:
            in_force.fed(device, now)
    for link in pumps.split:
        taken[link] = False
        _deliver_to_pumps(step, in_force, pumps, link, failed)
    numbers = slice(None) if taken.all() else np.flatnonzero(taken)
    in_force.known(numbers, bound[:, numbers])
    in_force.resets.clear()


def _deliver_to_pumps(
    step: Snapshot, in_force: SetpointsInForce, pumps: PumpWatch, link: int, failed: Collection[str]
) -> None:
    watch = pumps.stations[link]
    running = step.decision.running[watch.pumps].tolist()
    share = step.decision.flows[link] / (watch.flows[sum(running)] or 1.0)
    for pump, (device, on) in enumerate(zip(pumps.split[link], running, strict=True), watch.pumps.start):
        if device not in step.devices.lost:
            in_force.pumps_hold(np.array([pump]), share * on, doubtful=device in failed)
