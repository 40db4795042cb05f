"""The live service: the cycle on its deadlines, with its metrics and its log."""

from controller_service.service.journal import Latest
from controller_service.service.service import Service
from controller_service.service.turns import NotStored

__all__ = ["Latest", "NotStored", "Service"]
