import pytest

pytest.importorskip("plant_sim.epanet.toolkit", reason="no EPANET engine; see docs/epanet.md")


@pytest.fixture(autouse=True)
def _fewer_trials(monkeypatch, request):
    """A model with two stations needs few. The samples get the real number."""
    if request.path.name != "test_samples.py":
        monkeypatch.setattr("plant_sim.epanet.survey.TRIALS", 150)
        monkeypatch.setattr(
            "plant_sim.epanet.walk._MOST_STEPS", 600 if "planning" in request.path.name else 250
        )
