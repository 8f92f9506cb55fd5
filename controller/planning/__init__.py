"""Tariffs, and the cheapest plan for the hours ahead. No I/O and no clock."""
