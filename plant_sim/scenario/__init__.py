"""Scenarios: timed events, what is expected despite them, and the verdict."""
