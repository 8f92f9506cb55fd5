"""The plant around the water: sensors, outputs with their watchdogs, faults, and limits. No I/O."""
