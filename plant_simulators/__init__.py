"""Simulated plants, the DCS around them and its OPC UA server."""
