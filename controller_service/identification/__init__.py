"""From plant data to a controller file."""
