"""Starts the demo's processes, shows them at work, and stops them."""

import asyncio
import json
import math
import secrets
import signal
import tempfile
from collections import deque
from collections.abc import Iterator
from contextlib import closing, suppress
from itertools import takewhile
from pathlib import Path
from typing import Any

import tomli_w
from rich.console import Console
from rich.live import Live

from controller.modbus.bus import DeviceError
from controller.site.load import load_site
from controller.site.text import read_toml
from controller.web.users import add_user
from plant_sim.demo.asking import ask
from plant_sim.demo.child import Child, started
from plant_sim.demo.view import View
from plant_sim.files import shipped

_USER = "demo"
_FRAME, _PLAIN_FRAME = 0.25, 2.0  # seconds


def run_demo(duration: float | None) -> None:
    with tempfile.TemporaryDirectory(prefix="stillwell-demo-", ignore_cleanup_errors=True) as folder:
        asyncio.run(_run(Path(folder), duration or math.inf))


async def _run(folder: Path, duration: float) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        asyncio.get_running_loop().add_signal_handler(number, stopping.set)
    site, state, password = folder / "demo.toml", folder / "state", secrets.token_hex(5)
    print("Starting the virtual plant and the service...", flush=True)
    serve = "serve", _whole_site(folder), "--free-ports", site, "--scenario", shipped("demo/fault.toml")
    async with started("plant", folder, "plant_sim", *serve) as plant:
        add_user(state, _USER, password, "operator")
        await plant.line_with("Ready.")
        options = ("--state-dir", state, "--listen", "127.0.0.1:0")
        async with started("service", folder, "controller", "run", site, *options) as service:
            url = json.loads(await service.line_with('"console_listening"'))["url"]
            print(*(f"Modbus   {line}" for line in plant.lines if "tcp://" in line), sep="\n")
            print(f"Console  {url}  user {_USER}  password {password}")
            print("After half a minute, the sensor of hill fails for a while. Ctrl-C stops.", flush=True)
            with closing(View(load_site(site))) as view:
                await _scan(view, url, plant, service, stopping, duration)
        plant.lines.clear()
    print(*takewhile(lambda line: not line.startswith("Scenario:"), plant.lines), sep="\n")


def _whole_site(folder: Path) -> Path:
    path = folder / "with-tower.toml"
    path.write_text(
        tomli_w.dumps(_merged(read_toml(shipped("demo.toml")), read_toml(shipped("demo/tower.toml"))))
    )
    return path


def _merged(table: dict[str, Any], more: dict[str, Any]) -> dict[str, Any]:
    both = [key for key in more if isinstance(table.get(key), dict)]
    return table | more | {key: _merged(table[key], more[key]) for key in both}


def _news(service: Child) -> Iterator[str]:
    while service.lines:
        line = service.lines.popleft()
        try:
            if not (entry := json.loads(line))["event"].startswith("alarm_"):  # the fault's own line says it
                yield entry["message"]
        except KeyError:
            continue
        except (ValueError, TypeError):
            yield line


async def _scan(
    view: View, url: str, plant: Child, service: Child, stopping: asyncio.Event, duration: float
) -> None:
    console, loop = Console(), asyncio.get_running_loop()
    began, frame = loop.time(), _FRAME if console.is_terminal else _PLAIN_FRAME
    events: deque[str] = deque(maxlen=4)
    plan = ""
    with Live(console=console, auto_refresh=False) as live:
        while not stopping.is_set():
            left = began + duration - loop.time()
            plant.check()
            service.check()
            events.extend(news := list(_news(service)))
            with suppress(DeviceError):  # a busy machine may cost a frame
                opinion = await asyncio.to_thread(ask, url)
                picture = await view.look(began, opinion.estimates)
                news += [opinion.plan] * bool(opinion.plan and not plan)
                plan = opinion.plan or plan
                if console.is_terminal:
                    live.update(view.screen(picture, plan, events), refresh=True)
                else:
                    print(*news, view.line(picture), sep="\n", flush=True)
            if left <= 0:
                return
            with suppress(TimeoutError):
                await asyncio.wait_for(stopping.wait(), min(frame, left))
