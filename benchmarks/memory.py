"""The service's resident memory, with a console open and the site reloaded ten times."""

import signal
import time
from urllib.request import urlopen

from benchmarks.live.service import running
from benchmarks.live.sites import demo, region
from benchmarks.table import row

RELOADS = 10


def browse(service):
    url = service.wait_for_event("console_listening")["url"]
    for page in ("/", "/api/v1/state", "/metrics", "/openapi.json"):
        with urlopen(url + page) as reply:
            reply.read()


def main():
    for name, site, most in (("the demo site", demo("250 ms"), 150), ("1,000 tanks", region(), 400)):
        with running(site) as (_, service):
            for number in range(1, RELOADS + 1):
                browse(service)
                service.popen.send_signal(signal.SIGHUP)
                service.wait_for_event("reloaded", number)
                time.sleep(2)
        peak = max(report["memory"] for report in service.events("report")) / 1e6
        row(f"memory, {name}", f"{peak:.0f} MB", "", f"{peak:.0f} MB", f"under {most} MB", peak < most)


if __name__ == "__main__":
    main()
