"""The live service: the cycle on its deadlines, with its metrics and its log."""

from controller_service.service.journal import Latest
from controller_service.service.service import NotStored, Service

__all__ = ["Latest", "NotStored", "Service"]
