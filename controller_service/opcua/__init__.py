"""The link to the DCS: connection, tags and security."""

from controller_service.opcua.errors import LinkError, SecurityError, TagError, WriteUnknown
from controller_service.opcua.link import Link, Written
from controller_service.opcua.tags.wiring import HEARTBEAT, Tag

__all__ = ["HEARTBEAT", "Link", "LinkError", "SecurityError", "Tag", "TagError", "WriteUnknown", "Written"]
