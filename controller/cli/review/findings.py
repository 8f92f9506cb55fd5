"""What is worth saying about a valid site. A problem means that it cannot be balanced; a warning does not."""

import numpy as np

from controller.cli.review import controllers, cost, devices, dynamics, flows, safeguards, standby, targets
from controller.cli.review.exposure import exposures
from controller.cli.review.switch_levels import switch_levels
from controller.law.aims import Aims
from controller.law.capacity import balanced_values, bottlenecks
from controller.law.division import Division
from controller.law.guard import Guard
from controller.law.level_switching import LevelSwitching
from controller.law.network import Network
from controller.law.tuning import tune
from controller.law.valves import Valves
from controller.modbus.timing import slowest_rounds
from controller.site.model import Site
from controller.site.wiring_checks import missing_points


class Review:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.network = network = Network(site)
        self.tank_volumes = network.shapes.volume(network.max_level) - network.shapes.volume(
            network.min_level
        )
        """Between each tank's own limits."""
        self.gains = tune(network)
        valves, aims, link_names = Valves(network), Aims(network), list(site.links)
        rounds = slowest_rounds(site)
        self.guard = guard = Guard(network, valves, wired=True, rounds=rounds)
        division = Division(site, rounds) if site.controllers else None
        self.duties = controllers.duties(division) if division else {}
        buffer, reserves = guard.buffer, guard.reserves
        if division:
            buffer, reserves = np.maximum(buffer, division.room.buffer), reserves + division.room.reserve
        self.buffer, self.reserves = np.reshape((buffer, reserves), (2, 2, -1))[:, :, : network.zones]
        """Rows minimum and maximum, for each zone, as they are when any controllers run apart."""
        self.closed = network.doubt + self.reserves
        """Likewise: the volume next to each limit that links never use."""
        self.pieces, self.followers = targets.pieces(network), targets.followers(network, aims)
        values = balanced_values(network)
        self.switch_levels = switch_levels(
            network, LevelSwitching(network, aims, self.gains.switched), values
        )
        self.bottlenecks = [
            flows.explained(network, link_names, neck)
            for neck in bottlenecks(network, valves, network.mean_demand)
        ]
        self.problems = [*targets.out_of_range(network, self.followers), *self.bottlenecks]
        self.price_files = cost.price_files(site)
        balanced = not self.bottlenecks
        self.warnings = [
            *devices.watchdogs(site),
            *devices.busy_lines(site),
            *(missing_points(site) if site.devices else ()),
            *(flows.peaks(network, valves) if balanced else ()),
            *(flows.peak_inflows(network, valves) if balanced else ()),
            *targets.rival_targets(self.followers),
            *targets.idle_targets(network, aims),
            *targets.uneven_zones(network, aims),
            *dynamics.unstable_gains(network, self.gains),
            *dynamics.cramped_tanks(network, self.closed, self.buffer),
            *dynamics.pumps_too_large(network, guard, self.closed, division),
            *safeguards.unset_mean_demands(site),
            *safeguards.speeds_without_run(site),
            *safeguards.unheard_trips(site),
            *safeguards.blocked_standbys(site),
            *safeguards.blind_fallbacks(site),
            *safeguards.ill_set_timers(network, valves),
            *safeguards.switches_in_the_way(network, values, self.switch_levels),
            *cost.warnings(site, self.price_files),
            *(controllers.losses(division, aims, self.gains) if division else ()),
            *standby.warnings(site),
            *(exposures(Network(division.as_run()) if division else network, valves) if balanced else ()),
        ]
