"""The optimiser: steady-state target, prediction, terminal cost and the QP."""
