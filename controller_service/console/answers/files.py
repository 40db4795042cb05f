"""The controller file, and its reload."""

from controller_service.console.answers import Answer


class Reload(Answer):
    digest: str
    """Of the file that was read."""
    differs: bool
    """False if that file was in force already."""
    changes: list[str]
    notes: list[str]
    """What does not carry over, and what to expect."""


class File(Answer):
    digest: str
    name: str
    text: str
    model_name: str
    """Of its Python model; empty if it has none."""
    model_text: str
