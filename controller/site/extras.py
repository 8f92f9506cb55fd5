"""The optional libraries, and the keys of a site that need them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import import_module, invalidate_caches

from controller.site.errors import Problem
from controller.site.install_hint import pip_command
from controller.site.model import Site
from controller.site.secret_urls import recipients_in


@dataclass(frozen=True, kw_only=True)
class Extra:
    name: str
    """As in pyproject.toml."""
    modules: tuple[str, ...]
    requirements: tuple[str, ...]
    """As in pyproject.toml. The hint names these, which works without a checkout of Stillwell at hand."""
    needed_by: Callable[[Site], str | None]
    """The first key of a site that needs it."""


EXTRAS: tuple[Extra, ...] = (
    Extra(
        name="call-out",
        modules=("apprise",),
        requirements=("apprise>=2.0",),
        needed_by=lambda site: next((key for key, _ in recipients_in(site)), None),
    ),
    Extra(
        name="mqtt",
        modules=("paho.mqtt.enums", "google.protobuf.message_factory"),
        requirements=("paho-mqtt>=2.1,<3", "protobuf>=4.25"),
        needed_by=lambda site: "mqtt" if site.mqtt else None,
    ),
)


def missing_extras(site: Site) -> Iterator[Problem]:
    for extra in EXTRAS:
        if key := extra.needed_by(site):
            invalidate_caches()  # it may have been installed since the last reload
            try:
                for module in extra.modules:
                    import_module(module)
            except ImportError as error:
                remedy = f"install it with: {pip_command(*extra.requirements)}"
                yield Problem(key, f'needs the extra "{extra.name}" ({error}); {remedy}')
