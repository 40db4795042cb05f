"""plantmpc user: who may log in to the operator's page."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.cli._period import Data
from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.console.users import Role, User

command = typer.Typer(help="Manage the logins. A running service follows at once.", no_args_is_help=True)
Name = Annotated[str, typer.Argument(help="The user's name.")]
File = Annotated[Path | None, typer.Argument(help="The controller file, to find its data folder.")]
RoleName = Annotated[str, typer.Option("--role", help="viewer, operator or engineer.")]


@command.command()
def add(name: Name, role: RoleName, file: File = None, data: Data = None) -> None:
    """Add a user. The password is asked for, or read from standard input."""
    from controller_service.console.users import User, check_name, edit_users

    check_name(name)
    folder, user = _folder(file, data), User.make(_role(role), _new_password())
    with edit_users(folder) as users:
        if name.casefold() in map(str.casefold, users):
            raise InputError(
                f"{name!r} is a user already; see `plantmpc user password` and `plantmpc user role`"
            )
        users[name] = user
    _say(f"Added {name} as {user.role}, in {folder}.")


@command.command()
def password(name: Name, file: File = None, data: Data = None) -> None:
    """Give a user a new password, and end that user's logins."""
    from controller_service.console.users import User, edit_users

    folder = _folder(file, data, name)
    new = _new_password()
    with edit_users(folder) as users:
        users[name] = User.make(_find(users, name).role, new)
    _say(f"{name} has a new password.")


@command.command()
def role(name: Name, role: RoleName, file: File = None, data: Data = None) -> None:
    """Give a user another role."""
    from controller_service.console.users import edit_users

    with edit_users(_folder(file, data, name)) as users:
        users[name] = _find(users, name).model_copy(update={"role": _role(role)})
    _say(f"{name} now has the role {role}.")


@command.command()
def remove(name: Name, file: File = None, data: Data = None) -> None:
    """Remove a user, and end that user's logins."""
    from controller_service.console.users import edit_users

    with edit_users(_folder(file, data, name)) as users:
        users.pop(name, None)
    _say(f"Removed {name}.")


@command.command("list")
def show(file: File = None, data: Data = None) -> None:
    """List the users and their roles."""
    from controller_service.cli._terminal import Terminal
    from controller_service.console.users import load_users

    folder = _folder(file, data)
    if users := load_users(folder):
        Terminal().table(["Name", "Role"], [(name, str(user.role)) for name, user in sorted(users.items())])
    else:
        _say(f"There are no users in {folder}.")


def _folder(file: Path | None, data: Path | None, holding: str | None = None) -> Path:
    from controller_service.console.users import load_users
    from controller_service.store import find_folder

    folder = find_folder(file, data)
    if holding is not None:  # before a password is typed or a folder is made
        _find(load_users(folder), holding)
    return folder


def _find(users: "dict[str, User]", name: str) -> "User":
    from controller_service.config.files import suggest

    if name not in users:
        raise InputError(f"{name!r} is not a user; {suggest(name, users)}")
    return users[name]


def _role(name: str) -> "Role":
    from controller_service.console.users import Role

    if name not in tuple(Role):
        raise InputError(f"--role: {name!r} is not a role; choose from {', '.join(Role)}")
    return Role(name)


def _new_password() -> str:
    if sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True))
    try:
        return sys.stdin.buffer.readline(1000).decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise InputError("The password on standard input is not UTF-8 text; type it instead.") from None


def _say(text: str) -> None:
    from controller_service.cli._terminal import Terminal

    Terminal().text(text)
