import sys

import pytest

from controller import SiteError, load_site
from controller.errors import UserError
from plant_sim.cli.import_model import import_model
from plant_sim.epanet import toolkit as en
from plant_sim.epanet.importer import convert
from tests.plant_sim.epanet.models import HILL, HOUR, changed, import_file, plain_levels, run, saved

ACCENTED = changed(("tower", "château"))


def site_text(folder, data):
    (folder / "a.inp").write_bytes(data)
    return convert(folder / "a.inp", folder / "a.toml")[0]


@pytest.mark.parametrize(
    "data",
    [
        *(ACCENTED.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        *(ACCENTED.replace("\n", end).encode() for end in ("\r\n", "\r")),
        ACCENTED.replace("  ", "\u00a0\t").encode(),
        ACCENTED.lower().encode(),
        ACCENTED.replace("[PIPES]", "[PIPES] ;" + "a long remark " * 200).encode(),
        changed("[COORDINATES]\nnowhere 1 2\n[REPORT]\nFile r.txt\nNodes gone", text=ACCENTED).encode(),
        changed(("1.3  1.0", "1.3 1.0" + " 0.5 0.6 1.4 1.2 1.3 1.0" * 60), text=ACCENTED).encode(),
        changed("[OPTIONS]\nHydraulics Save h.bin\nUnbalanced Stop", text=ACCENTED).encode(),
    ],
    ids=range(12),
)
def test_a_model_however_saved_gives_the_same_site(tmp_path, monkeypatch, data):
    monkeypatch.chdir(tmp_path)
    assert site_text(tmp_path, data) == site_text(tmp_path, ACCENTED.encode())
    assert [path.name for path in tmp_path.iterdir()] == ["a.inp"]


@pytest.mark.parametrize(
    ("encoding", "east", "west"),
    [
        ("cp1252", "é" * 31, "é" * 30 + "è"),
        ("cp1251", "ВосточныйРезервуар", "ЗападныйРезервуар"),
        ("cp1250", "Ť", "ť"),  # neither byte is in Windows-1252
        ("cp866", "Башня_восточная", "Башня_западная"),
        ("cp1253", "ΑνατολικήΔεξαμενή", "ΔυτικήΔεξαμενή"),
        ("shift_jis", "東部高区配水池第一号タンク", "西部高区配水池第一号タンク"),
        ("gbk", "东区高位水池一号", "水"),  # the second is UTF-8 by chance
    ],
    ids=range(7),
)
def test_ids_in_any_code_page_give_a_site_that_runs(tmp_path, encoding, east, west):
    model = saved(tmp_path, ("east", east), ("west", west), encoding=encoding)
    site, _ = import_file(model, tmp_path)
    plain = plain_levels(model, {en.DURATION: HOUR})[HOUR]
    assert sorted(run(site, HOUR).levels) == pytest.approx(sorted(plain), abs=1e-3)


def test_a_fault_in_another_code_page_is_traced_to_its_line(tmp_path):
    text = changed(("main    east ", "main Восток "))
    with pytest.raises(SiteError, match="line 25: undefined node"):
        site_text(tmp_path, text.encode("cp1251"))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (changed(("main    east ", "main eest ")), r"line 25: undefined node eest .*mend: p2 main eest 400"),
        (changed(("1.5   0.3", "1,5 0.3")), "line 20: .*write decimals with a point"),
        (changed("[JUNCTIONS]\nalone 3 0"), "alone"),
        (changed(("1.5   0.3", "9 0.3")), "levels for tank"),
        (changed(("tower", "ЗападныйРезервуар")), "line 20: invalid ID.*shorten it to 31 bytes"),
        ("name,level\n", r"has no \[JUNCTIONS\]"),
        ("<EPANET2>\0\0\1\2", "is not text"),
    ],
    ids=range(7),
)
def test_a_faulty_model_is_refused_with_its_line(tmp_path, text, said):
    with pytest.raises(SiteError, match=said):
        site_text(tmp_path, text.encode())


@pytest.fixture
def model(tmp_path):
    (tmp_path / "hill.inp").write_text(HILL)
    return tmp_path / "hill.inp"


def test_the_command_writes_a_site_that_can_be_moved(model, tmp_path, capsys):
    (tmp_path / "sites").mkdir()
    import_model(model, tmp_path / "sites" / "hill.toml")
    assert "Driven by Stillwell" in capsys.readouterr().out
    assert 'model = "../hill.inp"' in (tmp_path / "sites" / "hill.toml").read_text()
    assert load_site(tmp_path / "sites" / "hill.toml").sim.epanet.model.samefile(model)


def test_nothing_is_overwritten_unasked(model, tmp_path):
    site = tmp_path / "site.toml"
    site.write_text("mine")
    for output, force, said in (
        (site, False, "add --force"),
        (model, True, "the model itself"),
        (tmp_path, True, "is not a file"),
        (tmp_path / "no" / "site.toml", True, "no folder"),
    ):
        with pytest.raises(UserError, match=said):
            import_model(model, output, force)
    with pytest.raises(UserError, match="cannot be read"):
        import_model(tmp_path / "absent.inp", site, force=True)
    assert (site.read_text(), model.read_text()) == ("mine", HILL)
    import_model(model, site, force=True)
    assert load_site(site).name == "hill"


def test_without_the_extra(model, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, "plant_sim.epanet.toolkit")
    monkeypatch.setitem(sys.modules, "epanet_plus", None)
    with pytest.raises(UserError, match=r"checkout of Stillwell, run: .+ -m pip install '\.\[epanet\]'"):
        import_model(model, tmp_path / "site.toml")
