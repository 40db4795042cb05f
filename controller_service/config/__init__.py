"""The controller file: its schema, loading and error messages."""
