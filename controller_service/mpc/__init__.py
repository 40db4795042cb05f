"""The planner: prediction, steady-state target and moves. Equations are numbered as in docs/methods.md."""
