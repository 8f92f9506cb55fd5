"""The demand that each zone is learnt to have, and the levels estimated from it. No I/O and no clock."""

from controller.forecast.demand import Consumers, Demand
from controller.forecast.pattern import HOURS_KEPT, LearntDemand
from controller.forecast.reckoning import Reckoning
from controller.forecast.unusual import UnusualDemand

__all__ = ["HOURS_KEPT", "Consumers", "Demand", "LearntDemand", "Reckoning", "UnusualDemand"]
