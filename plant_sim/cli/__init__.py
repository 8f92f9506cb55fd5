"""The commands of `stillwell-sim`."""
