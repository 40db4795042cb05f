"""plantmpc: a model predictive controller that runs beside a plant's DCS."""
