"""The live loop, with its metrics and logging."""
