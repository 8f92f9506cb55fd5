import unicodedata

import pytest

from controller import SiteError, load_site
from controller.site.model import MAX_TANKS
from controller.site.text import MAX_BYTES, MAX_NESTING

SITE = """format = 1
name = "Château d'eau"
[control]
period = "1 s"
balance = "level"
[tanks."Süd"]
area = "4 m²"
height = "3 m"
min_level = "0.5 m"
max_level = "2.8 m"
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "site.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return load_site(tmp_path / "site.toml")

    return load


@pytest.mark.parametrize(
    "text",
    [
        *(
            SITE.encode(code)
            for code in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ),
        *(SITE.replace("\n", end) for end in ("\r\n", "\r", " \t\n\n")),
        unicodedata.normalize("NFD", SITE),
        SITE.replace(" = ", "\u00a0=\u200b ").replace(" m", "\u00a0m").replace("[tanks", "\ufeff[tanks"),
        SITE.replace("control", "Control").replace('"level"', '"LEVEL"').replace("min_level", "MIN_Level"),
        SITE.replace('"0.5 m"', '"50cm"').replace('"2.8 m"', '"2,8 M"').replace("m²", "m2"),
        SITE.encode() + "# added in an old editor: 5 °C\n\x1a".encode("cp1252"),
        SITE.encode("cp1252") + "# Вода\n".encode("cp1251") + b"# \x81\n",
    ],
    ids=range(15),
)
def test_a_site_however_saved_is_the_same(load, text):
    found, clean = load(text), load(SITE)
    assert (found.name, found.control, dict(found.tanks)) == (
        "Château d'eau",
        clean.control,
        dict(clean.tanks),
    )


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (SITE.replace("min_level", "min_levle"), 'min_levle: unknown key; did you mean "min_level"'),
        (SITE.replace("[tanks", "[tank"), 'tank: unknown key; did you mean "tanks"'),
        (SITE + 'HEIGHT = "4 m"', '"height" is given twice'),
        (SITE.replace('"3 m"', '"3,000 m"'), 'height: "3,000" is ambiguous'),
        (SITE.replace('"3 m"', "3 m"), "a quantity goes in quotes"),
        (SITE.replace('"3 m"', "\u201c3 m\u201d"), "use straight quotes"),
        (SITE + '[sim.epanet]\nmodel = "C:\\Users\\net.inp"', "with / or in single quotes"),
        (SITE + '[sim.epanet]\nmodel = "models\\net.inp"', "with / or in single quotes"),
        (SITE.replace("balance", "anti_windup = True\nbalance"), "small letters"),
        (SITE + "[sim]\nseed = 1,5", "decimal point"),
        ('format = 1\nname = "Вода"'.encode("cp1251"), r"other than Windows-1252 \(see line 2\)"),
        (b"PK\3\4\0\0", "is not text"),
        (SITE.encode("utf-16")[:-1], "is not text"),
        (SITE + '[sim.tanks."Süd"]\nmeasured = { file = "a", column = "b", unit = "m" }', "unit of flow"),
        (SITE + '[sim.epanet]\nmodel = "a"\ntanks = { Sud = "1" }', 'unknown tank "Sud"; did you mean "Süd"'),
    ],
    ids=range(15),
)
def test_a_mistake_is_named_with_its_remedy(load, text, said):
    with pytest.raises(SiteError, match=said):
        load(text)


def test_all_problems_come_at_once(load):
    with pytest.raises(SiteError) as refusal:
        load(SITE.replace('"1 s"', "1").replace('"2.8 m"', '"4 m"') + 'colour = "red"')
    keys = {problem.key for problem in refusal.value.problems}
    assert keys == {"control.period", "tanks.Süd.max_level", "tanks.Süd.colour"}


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: b"#" * (MAX_BYTES + 1), "larger than the limit of 32 MiB"),
        (lambda: "a = " + "[" * 100_000, "nests deeper than the limit of 16"),
        (lambda: "a = " + "{ a = " * (MAX_NESTING + 1), "nests deeper"),
        (lambda: "a." * 100_000 + "a = 1", "nests deeper"),
        (lambda: "[" + '"a".' * 100_000 + "a]", "nests deeper"),
        (lambda: "[tanks]\n" + "".join(f"t{n} = 1\n" for n in range(MAX_TANKS + 1)), "limit of 50,000"),
        (lambda: "format = " + "9" * 5000, "not valid TOML"),
        (lambda: SITE + "".join(f"[sim.tanks.t{n}]\n" for n in range(5000)), "more than 200 problems"),
    ],
)
def test_the_stated_limits(load, make, said):
    with pytest.raises(SiteError, match=said):
        load(make())


def test_brackets_and_dots_in_text_are_not_nesting(load):
    name = "[." * 40
    assert load(SITE.replace("Château d'eau", name) + f"# {name}").name == name
