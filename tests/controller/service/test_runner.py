import asyncio
import gc
import signal
import weakref

from controller.service.runner import Service
from tests.support import sites
from tests.support.processes import wait_for


def until(condition):
    return asyncio.to_thread(wait_for, condition)


def test_a_reload_frees_the_site_that_it_replaces(plant_for, tmp_path):
    service = Service(plant_for(sites.steady()).site_path, tmp_path / "state")
    old = weakref.ref(service.site)

    async def reload():
        running = asyncio.create_task(service.run())
        try:
            await until(lambda: service.cycles)
            signal.raise_signal(signal.SIGHUP)
            await until(lambda: service.site is not old())
            cycles = service.cycles
            await until(lambda: service.cycles > cycles + 2)
            assert old() is None
        finally:
            service.stop()
            await running

    gc.disable()
    try:
        asyncio.run(reload())
    finally:
        gc.enable()
