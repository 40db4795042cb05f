"""The link to the DCS: connection, tags and security."""
