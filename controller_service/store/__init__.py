"""The data folder: history, audit trail and checkpoint, in SQLite."""
