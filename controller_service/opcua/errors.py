"""How the link fails. After any of these the connection is closed, and a new one may be tried."""

from controller_service.errors import InputError, RunError


class LinkError(RunError):
    """The server cannot be reached, stopped answering, or refused a request."""


class WriteUnknown(LinkError):
    """A write was not confirmed. Any part of it may have been applied, or may yet be."""


class SecurityError(LinkError):
    """A certificate, the security on offer or the login stands in the way."""


class TagError(LinkError, InputError):
    """A tag is missing, or of the wrong type or access. A server that is still starting can cause it."""
