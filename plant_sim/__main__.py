"""`python -m plant_sim` is `stillwell-sim`."""

from plant_sim.cli.main import main

main()
