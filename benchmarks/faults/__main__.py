"""Single faults on sites that have the keys for them, pump starts, and sensor outages with measured demand.

Usage: python -m benchmarks.faults [PART ...] [HOUR ...]. docs/single-faults.md gives the method.
"""

import sys
from functools import partial

from benchmarks.faults.alarms import floods, quiet
from benchmarks.faults.outages import outages
from benchmarks.faults.starts import starts
from benchmarks.faults.survival import HOURS, PLANNED_HOURS, survival

hours = sorted({int(word) for word in sys.argv[1:] if word in map(str, range(24))})
asked = [word for word in sys.argv[1:] if word not in map(str, range(24))]
PARTS = {name: partial(survival, name, hours or HOURS) for name in ("tower", "zones", "gravity", "c-town")}
PARTS |= {
    f"planned-{name}": partial(survival, name, hours or PLANNED_HOURS, True) for name in ("tower", "zones")
}
PARTS |= {"starts": starts, "outages": outages, "floods": floods, "quiet": quiet}

if unknown := set(asked) - set(PARTS):
    sys.exit(f"There is no part {min(unknown)}; use any of {', '.join(PARTS)}, and hours from 0 to 23")
for part in asked or PARTS:
    PARTS[part]()
