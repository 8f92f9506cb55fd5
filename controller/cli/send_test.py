"""`stillwell send-test`."""

import threading
import time
from typing import TYPE_CHECKING, Annotated

import typer

from controller.cli.shell import SitePath
from controller.errors import UserError

if TYPE_CHECKING:
    from controller.alarms import Channel
    from controller.site.model import Site

_PATIENCE = 60.0  # seconds


def send_test(
    path: SitePath,
    step: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Only this step of alarms.call_out, counted from 1."),
    ] = None,
) -> None:
    """Send a test message to everyone whom the site calls or mails. It exits with 1 if one is not taken."""
    from controller.alarms import WEBHOOK, Letter, Undelivered, channels_of, send_letter
    from controller.site.load import load_site, require_extras

    site = require_extras(load_site(path), path)
    chosen = [channel for mark, channel in channels_of(site).items() if mark != WEBHOOK]
    if not chosen:
        raise UserError(f"{path} calls nobody; add an [[alarms.call_out]] step with its `to`")
    if step is not None:
        if step > len(steps := site.alarms.call_out):
            raise UserError(f"{path} has no step {step}; it has {len(steps)}")
        chosen = [channel for channel in chosen if channel.url in steps[step - 1].to]
    faults = dict.fromkeys(chosen, "the server did not answer in time")

    def send(channel: "Channel") -> None:
        text = f"Nothing is wrong, and there is nothing to do. {_duties(site, channel.mark)}".strip()
        try:
            send_letter(channel.url, Letter(subject=f"{site.name}: Test message from Stillwell", text=text))
            faults[channel] = ""
        except Undelivered as failure:
            faults[channel] = str(failure)

    threads = [threading.Thread(target=send, args=(channel,), daemon=True) for channel in chosen]
    deadline = time.monotonic() + _PATIENCE
    for thread in threads:
        thread.start()
    for channel, thread in zip(chosen, threads, strict=True):
        thread.join(max(deadline - time.monotonic(), 0))
        typer.echo(f"{channel.name}: {f'FAILED: {faults[channel]}' if faults[channel] else 'sent'}")
    raise typer.Exit(int(any(faults.values())))


def _duties(site: "Site", mark: str) -> str:
    from controller.site.units import show_time

    return " ".join(
        f"You are called for alarms of {' or '.join(step.priorities)} priority "
        + (f"if nobody has acknowledged them after {show_time(step.after)}." if step.after else "at once.")
        for step in site.alarms.call_out
        if any(url.mark == mark for url in step.to)
    )
