"""HTTP routes, logins and the operator's page."""
