"""Runs without a live plant: simulation, comparison, replay and reports."""
