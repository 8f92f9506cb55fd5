"""Where a site sends its messages, under names that give no secret away."""

import os
from collections.abc import Iterator
from dataclasses import dataclass

from controller.alarms.sending import Undelivered, open_service, web_address
from controller.site.errors import Problem
from controller.site.model import Site
from controller.site.secret_urls import SecretUrl, recipients_in

WEBHOOK = "webhook"
"""The mark and the name of its channel. What waits for it goes to whichever URL the site gives by then."""


@dataclass(frozen=True, kw_only=True)
class Channel:
    mark: str
    name: str
    url: SecretUrl


def channels_of(site: Site) -> dict[str, Channel]:
    """By mark. A URL that is given twice is one channel."""
    found: dict[str, Channel] = {}
    for key, url in recipients_in(site):
        name = url.variable or f"{key} ({str(url).partition(':')[0]})"
        found.setdefault(url.mark, Channel(mark=url.mark, name=name, url=url))
    if site.alarms.webhook:
        found[WEBHOOK] = Channel(mark=WEBHOOK, name=WEBHOOK, url=SecretUrl(site.alarms.webhook))
    return found


def _urls(site: Site) -> Iterator[tuple[str, SecretUrl]]:
    yield from recipients_in(site)
    for key, text in (("alarms.webhook", site.alarms.webhook), ("alarms.heartbeat", site.alarms.heartbeat)):
        if text:
            yield key, SecretUrl(text)


def unset_variables(site: Site) -> Iterator[Problem]:
    for key, url in _urls(site):
        if not url.reveal(os.environ):
            remedy = "set it in the service's environment, which is read only at the start"
            yield Problem(key, f"the variable {url.variable} is not set; {remedy}")


def unusable_urls(site: Site) -> Iterator[Problem]:
    """Contacts nobody, and passes over the variables that are not set."""
    for_apprise = dict(recipients_in(site))
    for key, url in _urls(site):
        try:
            if url.reveal(os.environ):
                (open_service if key in for_apprise else web_address)(url)
        except Undelivered as error:
            remedy = "; see docs/call-out.md for examples" if key in for_apprise else ""
            yield Problem(key, f"{url} is not usable: {error}{remedy}")
