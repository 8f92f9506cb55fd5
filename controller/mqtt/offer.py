"""What one version of the site publishes, and where."""

from dataclasses import dataclass

from controller.mqtt.metric import Metric
from controller.site.mqtt import Mqtt


@dataclass(frozen=True, kw_only=True)
class Offer:
    """A new one gives a new birth: in the same session if it equals the last, and else in another."""

    settings: Mqtt
    metrics: tuple[Metric, ...]
