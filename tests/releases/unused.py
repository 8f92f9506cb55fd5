"""Finds what a release accepts but its recorded files do not use."""

import re
import tomllib

from tests.releases.commands import run, sites
from tests.releases.superset import alternatives

# Each of these is a Point with further keys. It inherits the others, some of which the loader refuses on it.
_POINTS = ("Command", "LevelSwitch", "Status")


def _used(schema, value, definitions, owner):
    for option in alternatives(schema):
        if "$ref" in option:
            name = option["$ref"].rpartition("/")[2]
            yield from _used(definitions[name], value, definitions, name)
        elif isinstance(value, list):
            for item in value:
                yield from _used(option.get("items", False), item, definitions, owner)
        elif isinstance(value, dict):
            keys = option.get("properties", {})
            for key, item in value.items():
                if key in keys:
                    yield owner, key
                yield from _used(
                    keys.get(key, option.get("additionalProperties", False)), item, definitions, owner
                )


def unused_site_keys(schema, folder):
    tables = schema["$defs"] | {"Site": schema}
    used = set()
    for name in sites(folder):
        site = tomllib.loads((folder / name).read_text(encoding="utf-8"))
        used.update(_used(schema, site, schema["$defs"], "Site"))

    def declared(owner, key):
        return f"{'Point' if owner in _POINTS and key in tables['Point']['properties'] else owner}.{key}"

    keys = {declared(name, key) for name, table in tables.items() for key in table.get("properties", ())}
    return sorted(keys - {declared(*each) for each in used})


def unused_event_kinds(folder, scratch):
    """The simulator lists its kinds when it refuses an unknown one. It ends a long list with "..."."""
    unknown = scratch / "unknown-event.toml"
    unknown.write_text('format = 1\nduration = "1 s"\nevents = [{ kind = "?" }]\n')
    refusal = run("stillwell-sim", "run", folder / "running.toml", "--scenario", unknown, codes=(2,)).stderr
    listed = set(re.search(r"use one of: (.*)", refusal)[1].split(", "))
    events = tomllib.loads((folder / "scenario.toml").read_text(encoding="utf-8"))["events"]
    used = {event["kind"] for event in events}
    if "..." in listed and used - listed:
        print(
            f"The simulator lists only {len(listed) - 1} kinds of event. Check the others against the manual."
        )
        listed.remove("...")
    return sorted(listed - used)
