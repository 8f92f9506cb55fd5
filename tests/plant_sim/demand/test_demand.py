import sys
import zipfile
from datetime import datetime, timedelta

import numpy as np
import pytest
from openpyxl import Workbook

from controller.errors import UserError
from controller.site.load import parse_site
from plant_sim.demand import Demand
from tests.support.samples import sample

HOUR = 3600

TANK = {"area": "1 m2", "height": "2 m", "min_level": "0 m", "max_level": "2 m"}
START = datetime(2024, 3, 12, 22)
TIMES = [START + timedelta(hours=hour) for hour in range(4)]
FLOWS = [1.5, 1200.25, 3, 0.125]
CLEAN = "Time,Süd\n" + "".join(f"{t:%Y-%m-%d %H:%M},{q}\n" for t, q in zip(TIMES, FLOWS, strict=True))


def demand(*truths, **sim):
    tanks = {f"t{number}": truth for number, truth in enumerate(truths)}
    table = {"format": 1, "control": {"period": "1 s"}, "tanks": dict.fromkeys(tanks, TANK)}
    return Demand(parse_site(table | {"sim": {"tanks": tanks, **sim}}))


def measured(path, column="Süd", **keys):
    return {"measured": {"file": str(path), "column": column, "unit": "L/s", **keys}}


def hourly(found, count, tank=0):
    return pytest.approx([1000 * found.at(hour * HOUR)[tank] for hour in range(count)])


@pytest.fixture
def read(tmp_path):
    def read(text, **keys):
        (tmp_path / "d.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return demand(measured(tmp_path / "d.csv", **keys))

    return read


def table(times, flows, form="%Y-%m-%d %H:%M", head="Time;Süd"):
    return head + "\n" + "".join(f"{t:{form}};{q}\n" for t, q in zip(times, flows, strict=True))


def test_constant_demand_and_patterns():
    found = demand(
        {"demand": "2 L/s", "pattern": "day"},
        {"demand": "-1 L/s"},
        {"demand": "3 L/s", "pattern": "day"},
        patterns={"day": {"step": "2 h", "factors": [1, 0.5]}},
    )
    assert hourly(found, 6) == [2, 2, 1, 1, 2, 2]
    assert found.at(3 * HOUR) == pytest.approx([0.001, -0.001, 0.0015])  # going back in time
    assert found.notes == []


@pytest.mark.parametrize(
    "text",
    [
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "cp1252")),
        CLEAN.replace("\n", "\r\n").replace(",", "\t"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("1200.25", '"1,200.25"'),
        CLEAN.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
        "Export of Süd\nSüd,\n\n" + CLEAN.replace("Süd", " SÜD [l/s] ") + "\n,\nTotal,1204.875\n",
        "sep=,\n" + CLEAN.replace("Süd\n", "Süd\n,L/s\n"),
        table(TIMES[::-1], FLOWS[::-1]),
        table(TIMES, FLOWS, "%d/%m/%Y;%H:%M", "Date;Time;Süd"),
        table(TIMES, FLOWS, "%d/%m/%Y %H:%M").replace("13/03/2024 00:00", "12/03/2024 24:00"),
        *(
            table(TIMES, FLOWS, form)
            for form in ("%d.%m.%y %H:%M:%S", "%m/%d/%Y %I:%M %p", "%d-%b-%Y %H:%M", "%b %d, %Y %H:%M")
        ),
        *(table(TIMES, FLOWS, form) for form in ("%Y-%m-%dT%H:%M:%S.000Z", "%Y%m%dT%H%M%S+0100")),
    ],
    ids=range(18),
)
def test_a_table_however_saved_gives_the_same_demand(read, text):
    found = read(text)
    assert hourly(found, 5) == [*FLOWS, FLOWS[0]]
    assert "covers 4 h from 2024-03-12 2" in found.notes[0]


def test_a_workbook(tmp_path):
    book, path = Workbook(), tmp_path / "d.xlsx"
    book.active.append(["Notes", "none"])
    for name, scale in (("Flows", 1), ("Old", 2)):
        sheet = book.create_sheet(name)
        for row in (["Report"], [], [None, "Day", "Hour", "Süd"]):
            sheet.append(row)
        for time, flow in zip(TIMES, FLOWS, strict=True):
            sheet.append([None, time.date(), time.time(), flow * scale if flow < 1000 else "1\u00a0200,25"])
    book.save(path)
    assert hourly(demand(measured(path, sheet="flows")), 4) == FLOWS
    with pytest.raises(UserError, match="on the sheets Flows, Old; say which"):
        demand(measured(path))
    with pytest.raises(UserError, match='no sheet "Flow"; did you mean "Flows"'):
        demand(measured(path, sheet="Flow"))


def test_a_workbook_without_its_reader(tmp_path, monkeypatch):
    Workbook().save(tmp_path / "d.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(UserError, match=r"-m pip install openpyxl$"):
        demand(measured(tmp_path / "d.xlsx"))


def test_a_workbook_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.tables.sheets._MAX_UNPACKED", 2**20)
    with zipfile.ZipFile(tmp_path / "d.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 2**21)
    with pytest.raises(UserError, match="limit of 1 MiB"):
        demand(measured(tmp_path / "d.xlsx"))


def test_gaps_are_filled_and_reported(read):
    times = [START + timedelta(hours=hour) for hour in range(72)]
    flows = [float(hour % 24) for hour in range(72)]
    written = ["NaN" if hour == 2 else "" if 30 <= hour < 40 else flow for hour, flow in enumerate(flows)]
    found = read(table(times[:60] + times[62:], written[:60] + written[62:]))
    assert hourly(found, 72) == flows
    assert "13 of 72 readings, 3 along a straight line and 10 with the mean" in found.notes[1]
    assert "longest gap is 10 h from 2024-03-14 04:00" in found.notes[1]
    with pytest.raises(UserError, match=r"no reading for 10 h from 2024-03-14 04:00; .* max_gap"):
        read(table(times, written), max_gap="6 h")


@pytest.mark.parametrize("error", ["#DIV/0!", "#N/A", "#VALUE!", "#NAME?", "#WERT!", "#¡REF!", "Err:502"])
def test_a_spreadsheets_error_is_a_gap(read, error):
    assert hourly(read(table(TIMES, [1, error, 3, 4])), 4) == [1, 2, 3, 4]


@pytest.mark.parametrize(
    ("day", "clock", "note"),
    [
        ("2021-10-31", "01:00 02:00 02:00 03:00 04:00", "the hour from 2021-10-31 02:00 comes twice"),
        ("2021-10-31", "02:00 02:30 02:00 02:30 03:00", "the hour from 2021-10-31 02:00 comes twice"),
        ("2021-03-28", "00:00 01:00 03:00 04:00 05:00", "taken as clocks going forward"),
        (
            "2021-10-31",
            "01:00+02 02:00+02:00 02:00+01:00 03:00+01:00 03:00Z",
            "5 h from 2021-10-30 23:00 UTC",
        ),
    ],
)
def test_a_change_of_the_clocks_loses_no_reading(read, day, clock, note):
    found = read("Time,Süd\n" + "".join(f"{day} {at},{flow}\n" for flow, at in enumerate(clock.split())))
    step = HOUR / 2 if ":30" in clock else HOUR
    assert [1000 * found.at(n * step)[0] for n in range(6)] == pytest.approx([0, 1, 2, 3, 4, 0])
    assert note in found.notes[-1]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (table(TIMES[:2], [1, 2], "%d/%m/%Y %H:%M"), 'row 2: "12/03/2024 22:00" is ambiguous.*dates ='),
        (table(TIMES, ["1,200", "1,300", "900", "1,250"]), 'row 2: "1,200" is ambiguous.*decimal ='),
        (table(TIMES, ["1.200", "1.300", "900", "1.250"]), 'row 2: "1.200" is ambiguous'),
        (table(TIMES, ["1.5", "1,5", 1, 1]), 'row 3: "1,5" does not have "." as its decimal mark'),
        (CLEAN.replace(".", ","), "row 2: has more cells than there are headings"),
        (CLEAN.replace(",3\n", ",three\n"), 'row 4: "three" is not a number'),
        (CLEAN.replace(",3\n", ",-99999\n"), "row 4: -99999 is far below"),
        (CLEAN.replace("23:00", "22:00"), "row 3: 2024-03-12 22:00 is given twice"),
        (CLEAN.replace("23:00", "20:00"), "row 3: 2024-03-12 20:00 comes after"),
        (CLEAN.replace("23:00", "25:00"), "row 3: .* is not a date and time"),
        (CLEAN.replace("03-13 00", "02-30 00"), "row 4: .* is not a date"),
        (CLEAN.replace("23:00", "23:00Z"), "only some times have an offset"),
        (CLEAN.replace("2024-03-13 01", "2042-03-13 01"), "has no reading for"),
        (CLEAN.replace("Süd", "Süd (m3/h)"), "is in m3/h, but the site says L/s"),
        (CLEAN.replace("Süd", "Sud"), 'no column "Süd".*did you mean "Sud"'),
        (CLEAN.replace("Süd", "Süd,süd"), "has 2 columns"),
        (table(TIMES, ["", "NaN", "-", "n/a"]), "has no numbers"),
        ("Time,Süd\n45363.5,1\n45363.75,2\n", "format that column as date and time"),
        ("Time,Süd\n", "fewer than two rows"),
        ("", "is empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", "old .xls workbook"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
    ],
    ids=range(22),
)
def test_what_is_ambiguous_or_wrong_is_refused_with_its_cause(read, text, said):
    with pytest.raises(UserError, match=said):
        read(text)


def test_the_site_settles_what_the_file_cannot(read):
    text = table(TIMES[:2], ["1,200", "1,300"], "%d/%m/%Y %H:%M")
    found = read(text, dates="Month-First", decimal=",")
    assert (hourly(found, 2), "2024-12-03" in found.notes[0]) == ([1.2, 1.3], True)
    found = read(text, dates="day-first", decimal=".", unit="m3/h")
    assert (hourly(found, 1), "2024-03-12" in found.notes[0]) == ([1200 / 3.6], True)


def test_files_are_lined_up_by_their_times(tmp_path):
    first, second = tmp_path / "a.csv", tmp_path / "b.csv"
    first.write_text(CLEAN, encoding="utf-8")
    second.write_text(table([t + timedelta(hours=2) for t in TIMES], [5, 6, 7, 8]), encoding="utf-8")
    found = demand(measured(first), measured(second))
    assert (hourly(found, 3), hourly(found, 3, tank=1)) == ([3, 0.125, 3], [5, 6, 5])
    second.write_text(table([t + timedelta(days=2) for t in TIMES], FLOWS), encoding="utf-8")
    with pytest.raises(UserError, match="no time in common"):
        demand(measured(first), measured(second))


def test_the_measured_sample_matches_numpys_reading_of_it():
    path = sample("bwdf-inflow-2021-10-11.csv")
    found = demand(*(measured(path, f"DMA {number}") for number in range(1, 11)))
    written = np.genfromtxt(path, delimiter=",", skip_header=1)[:, 1:]
    read, known = 1000 * np.array([found.at(hour * HOUR) for hour in range(len(written))]), ~np.isnan(written)
    assert read[known] == pytest.approx(written[known])
    assert ((np.nanmin(written, axis=0) - 1e-9 <= read) & (read <= np.nanmax(written, axis=0) + 1e-9)).all()
    assert sum("comes twice" in note for note in found.notes) == 10
