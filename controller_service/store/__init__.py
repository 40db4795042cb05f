"""The data folder: cycle history, the audit trail and the checkpoint, in SQLite."""

from controller_service.store.folder import find_folder
from controller_service.store.reader import History, Reader
from controller_service.store.rows import Change, Checkpoint, Command, Run, Step
from controller_service.store.writer import Store

__all__ = ["Change", "Checkpoint", "Command", "History", "Reader", "Run", "Step", "Store", "find_folder"]
