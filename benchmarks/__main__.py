"""`python -m benchmarks [NAME ...]` runs each benchmark in a process of its own, as rows of one table."""

import os
import platform
import subprocess
import sys
from pathlib import Path

ALL = (
    "limit_flows",
    "scaling",
    "cycle",
    "lateness",
    "offline",
    "console",
    "reports",
    "memory",
    "tuning",
    "controllers",
    "standby",
    "networks",
    "network_costs",
    "foresight",
    "faults",
    "forecast",
    "soak",
)

print(f"Python {platform.python_version()} on {platform.machine()}, {os.cpu_count()} cores\n")
print("| Work | Ours | Beside | Figure | Target | |\n|---|---|---|---|---|---|", flush=True)
failed = [
    name
    for name in sys.argv[1:] or ALL
    if subprocess.call([sys.executable, "-m", f"benchmarks.{name}"], cwd=Path(__file__).parents[1])
]
sys.exit(f"These did not finish: {', '.join(failed)}" if failed else 0)
