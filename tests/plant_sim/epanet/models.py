"""Variations on hill.inp, and ways to run them."""

import os
from contextlib import closing
from pathlib import Path

import numpy as np

from controller import load_site
from controller.site.load import parse_site
from plant_sim.epanet import open_model
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.engine import Engine
from plant_sim.epanet.importer import convert
from plant_sim.hydraulics import Setpoints, Upsets

HILL = Path(__file__).with_name("hill.inp").read_text()
NO_CONTROLS = (HILL[HILL.index(" LINK duty OPEN") : HILL.index("[TIMES]")], "")
HOUR, DAY = 3600, 86400


def changed(*changes, text=HILL):
    """Each change is a pair of old and new text, or sections to add."""
    for change in changes:
        old, new = ("[END]", f"{change}\n[END]") if isinstance(change, str) else change
        assert old in text
        text = text.replace(old, new)
    return text


def import_file(model, folder, more=""):
    """The site and the report on one line. `more` is added to the site file's last table."""
    text, report = convert(model, folder / "site.toml")
    (folder / "site.toml").write_text(text + more, encoding="utf-8")
    return load_site(folder / "site.toml"), " ".join(report.split())


def imported(folder, *changes, more=""):
    (folder / "hill.inp").write_text(changed(*changes), encoding="utf-8")
    return import_file(folder / "hill.inp", folder, more)


def site_of(model, *switched, metered=(), **table):
    """A bare site with all the model's tanks, which drives just these pumps and valves, each as a link."""
    with closing(Engine(model)) as engine:
        ids = [one for one, kind in zip(engine.node_ids, engine.node_types, strict=True) if kind == en.TANK]
    tank = {"area": "100 m^2", "height": "200 m", "min_level": "0 m", "max_level": "200 m"}
    link = {"kind": "pump", "from": "source", "to": "tank0", "max_flow": "8 L/s"}
    links = {
        f"link{n}": link | ({} if one in metered else {"pumps": 1})
        for n, one in enumerate([*switched, *metered])
    }
    names = {
        "tanks": {f"tank{n}": one for n, one in enumerate(ids)},
        "links": {f"link{n}": [one] for n, one in enumerate([*switched, *metered])},
    }
    return {
        "format": 1,
        "control": {"period": "2 min"},
        "sources": {"source": {"target": "1 %"}},
        "tanks": dict.fromkeys(names["tanks"], tank),
        "links": links,
        "sim": {"epanet": {"model": str(model), **names, **table}},
    }


def saved(folder, *changes, encoding="utf-8", text=HILL):
    (folder / "hill.inp").write_bytes(changed(*changes, text=text).encode(encoding))
    return folder / "hill.inp"


def plain_levels(model, times=None):
    """The tanks' levels in metres at each moment that EPANET solves, with nothing of ours but `times`."""
    project, levels = en.createproject(), {}
    try:
        en.open(project, str(model), os.devnull, "")
        for code, seconds in (times or {}).items():
            en.settimeparam(project, code, seconds)
        nodes = range(1, en.getcount(project, en.NODECOUNT) + 1)
        tanks = np.array([en.getnodetype(project, node) == en.TANK for node in nodes])
        floors = en.getnodevalues(project, en.ELEVATION)
        unit = 0.3048 if en.getflowunits(project) < en.LPS else 1
        en.openH(project)
        en.initH(project, 0)
        while True:
            now = en.runH(project)
            levels[now] = (en.getnodevalues(project, en.HEAD) - floors)[tanks] * unit
            if not en.nextH(project):
                en.closeH(project)
                return levels
    finally:
        en.deleteproject(project)


def opened(table, own_rules=False):
    site = parse_site(table)
    return site, closing(open_model(site, own_rules))


def pumps(site, *running):
    return Setpoints(np.zeros(len(site.links)), np.array(running, dtype=bool))


def run(site, seconds, setpoints=None, upsets=None, step=120):
    """The closed model after `seconds`; under its own rules if there are no setpoints."""
    with closing(open_model(site, own_rules=setpoints is None)) as model:
        for _ in range(round(seconds / step)):
            model.advance(step, setpoints or pumps(site), upsets or Upsets(site))
    return model


def stored(site, levels):
    tanks = site.tanks.values()
    return np.array([np.interp(at, *np.array(t.curve).T) for t, at in zip(tanks, levels, strict=True)])


def gained(site, model):
    return stored(site, model.levels) - stored(site, [site.sim.tanks[t].initial_level for t in site.tanks])
