"""Variations on hill.inp, and ways to run them."""

from contextlib import closing
from pathlib import Path

import numpy as np

from controller import load_site
from plant_sim.epanet import open_model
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
