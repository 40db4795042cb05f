"""Plant models as discrete equations with Jacobians."""
