"""Who is logged in."""

from controller_service.console.answers import Answer
from controller_service.console.users import Role


class Login(Answer):
    name: str | None
    role: Role | None
    may_read: bool


class NewLogin(Login):
    token: str
    """To be sent as `Authorization: Bearer`."""
