"""The [opcua] table, and the form of a node id."""

from typing import Literal

from controller_service.config.values import Table

Node = str


class Opcua(Table):
    """The connection to the DCS. This table and the node keys are needed only to connect."""

    url: str
    """The server, such as "opc.tcp://10.0.0.5:4840"."""
    security: Literal["encrypt", "sign", "none"] = "encrypt"
    """Whether messages are signed and encrypted, only signed, or neither."""
    heartbeat: Node
    """Written last in every cycle, for the DCS's watchdog. A Boolean toggles; an integer counts."""
    enable: Node | None = None
    """The operator's switch. Turning it on requests control, and it is cleared on a shed."""
    in_control: Node | None = None
    """Written: true while in control."""
    next_delay: Node | None = None
    """Read: the minutes until the next grade, whose values are in each CV's `next_node`."""
    next_commit: Node | None = None
    """The operator sets it to schedule the next grade. It is cleared once the entry is handled."""
