"""What the two commands offer, as their help and their output show it."""

import csv
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path
from xml.etree import ElementTree

from tests.support.processes import PATIENCE, command

_JSON_TYPES = {str: "string", int: "number", float: "number", bool: "boolean", type(None): "null"}


def sites(folder):
    return sorted(path.name for path in folder.glob("*.toml") if path.name != "scenario.toml")


def run(*arguments, stdin="", codes=(0,)):
    done = subprocess.run(
        command(*arguments),
        input=stdin,
        capture_output=True,
        text=True,
        timeout=PATIENCE,
        env=os.environ | {"TYPER_USE_RICH": "0"},
    )
    assert done.returncode in codes, done.stdout + done.stderr
    return done


def _entries(text, heading):
    """The term and the description of each entry under a heading of the help."""
    section = re.search(rf"^{heading}:\n((?: .*\n)+)", text, re.MULTILINE)
    for entry in re.split(r"\n(?=  \S)", section[1]) if section else ():
        term, *description = re.split(r"\s{2,}", entry.strip())
        yield term, " ".join(description)


def _parameter(description):
    default = re.search(r"\[default: ([^(\];][^\];]*)", description)  # one in round brackets is prose
    required = bool(re.search(r"required\]", description))
    return {"required": required} | ({"default": default[1]} if default else {})


def command_lines(*words):
    """The arguments and flags of a command, and of all the commands below it."""
    text = run(*words, "--help").stdout
    assert "\nOptions:\n" in text, f"the help has a layout that is not known here:\n{text}"
    parameters = {
        term.split()[0].strip("[]{}"): _parameter(about) for term, about in _entries(text, "Arguments")
    }
    positional = list(parameters)
    for term, about in _entries(text, "Options"):
        flags = re.findall(r"(?<!\S)--?[\w-]+", term)
        value = term.rpartition(flags[-1])[2].strip()
        choices = {"choices": value.strip("<>[]").split("|")} if "|" in value else {}
        option = _parameter(about) | {"takes_value": value not in ("", "<bool>")} | choices
        parameters |= dict.fromkeys(flags, option)
    found = {" ".join(words): {"positional": positional, "parameters": parameters}}
    for name, _ in _entries(text, "Commands"):
        found |= command_lines(*words, name)
    return found


def all_command_lines():
    return command_lines("stillwell") | command_lines("stillwell-sim")


def site_schema():
    return json.loads(run("stillwell", "schema").stdout)


def schema_of(values, by_name=()):
    """The schema that some JSON values share. The tables in `by_name` are keyed by users' names."""
    options = [{"type": kind} for kind in sorted({_JSON_TYPES.get(type(v), "") for v in values} - {""})]
    if lists := [value for value in values if isinstance(value, list)]:
        items = [item for each in lists for item in each]
        options.append({"type": "array"} | ({"items": schema_of(items)} if items else {}))
    if tables := [value for value in values if isinstance(value, dict)]:
        fields = {}
        for key in dict.fromkeys(key for table in tables for key in table):
            found = [table[key] for table in tables if key in table]
            if key in by_name:
                entries = [entry for each in found for entry in each.values()]
                fields[key] = {"type": "object", "additionalProperties": schema_of(entries)}
            else:
                fields[key] = schema_of(found)
        always = [key for key in fields if all(key in table for table in tables)]
        options.append({"type": "object", "properties": fields, "required": always})
    return options[0] if len(options) == 1 else {"anyOf": options}


def check_reports(folder):
    """Only the types of the fields are kept, because tuned gains may improve."""
    verdicts, reports = {}, []
    names = [name for name in sites(folder) if name != "running.toml"]
    for name in (*names, "scenario.toml"):  # the last stands for an invalid site
        done = run("stillwell", "check", folder / name, "--json", codes=(0, 1, 2))
        reports.append(json.loads(done.stdout))
        verdicts[name] = {"exit_code": done.returncode, "verdict": reports[-1]["verdict"]}
    by_name = "tanks", "links", "sources", "zones", "tariffs", "controllers"
    return {"verdicts": verdicts, "fields": schema_of(reports, by_name)}


def play_scenario(folder):
    """The rows of the offline CSV, and whether each expectation passed."""
    with tempfile.TemporaryDirectory() as scratch:
        table, junit = Path(scratch, "run.csv"), Path(scratch, "junit.xml")
        outputs = "--csv", table, "--junit", junit
        run("stillwell-sim", "run", folder / "running.toml", "--scenario", folder / "scenario.toml", *outputs)
        rows = list(csv.DictReader(table.read_text(encoding="utf-8-sig").splitlines()))
        cases = ElementTree.parse(junit).iter("testcase")
        return rows, [case.find("failure") is None for case in cases]
