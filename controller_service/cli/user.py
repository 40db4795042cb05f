"""plantmpc user: the people who may log in, and the scripts' tokens."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from controller_service.cli._period import Data
from controller_service.errors import InputError

if TYPE_CHECKING:
    from controller_service.console.users import Role, Token, User, Users

command = typer.Typer(
    help="Manage the logins and the tokens. A running service follows at once.", no_args_is_help=True
)
Name = Annotated[str, typer.Argument(help="The user's name.")]
File = Annotated[Path | None, typer.Argument(help="The controller file, to find its data folder.")]
RoleName = Annotated[str, typer.Option("--role", help="viewer, operator or engineer.")]
AsToken = Annotated[
    bool, typer.Option("--token", help="For a script: print a token, in place of a password.")
]


@command.command()
def add(name: Name, role: RoleName, file: File = None, data: Data = None, token: AsToken = False) -> None:
    """Add a user. The password is asked for, or read from standard input."""
    from controller_service.console.users import Token, User, audited_name, check_name, edit_users

    check_name(name)
    folder = _folder(file, data)
    user, secret = Token.make(_role(role)) if token else (User.make(_role(role), _new_password()), "")
    with edit_users(folder) as users:
        taken = {each.casefold() for known in users.items() for each in (known[0], audited_name(*known))}
        if taken & {name.casefold(), audited_name(name, user).casefold()}:
            raise InputError(
                f"{name!r} is a user already; see `plantmpc user password` and `plantmpc user role`"
            )
        users[name] = user
        if token:  # here, because a failure to audit it raises although the token is in force
            print(secret)
    if token:
        print(f"Added {name} as {user.role}, in {folder}. Its token cannot be shown again.", file=sys.stderr)
    else:
        _say(f"Added {name} as {user.role}, in {folder}.")


@command.command()
def password(name: Name, file: File = None, data: Data = None) -> None:
    """Give a user a new password, and end that user's logins."""
    from controller_service.console.users import Token, User, edit_users, load_users

    folder = _folder(file, data, name)
    if isinstance(_find(load_users(folder), name), Token):
        raise InputError(f"{name!r} has a token and no password; for a new token, remove it and add it again")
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
    """Remove a user and end that user's logins, or revoke a token."""
    from controller_service.console.users import edit_users

    with edit_users(_folder(file, data, name)) as users:
        users.pop(name, None)
    _say(f"Removed {name}.")


@command.command("list")
def show(file: File = None, data: Data = None) -> None:
    """List the users, the tokens and their roles."""
    from controller_service.cli._terminal import Terminal
    from controller_service.console.users import Token, load_users

    folder = _folder(file, data)
    if users := load_users(folder):
        rows = [
            (name, f"{user.role} (token)" if isinstance(user, Token) else str(user.role))
            for name, user in sorted(users.items())
        ]
        Terminal().table(["Name", "Role"], rows)
    else:
        _say(f"There are no users in {folder}.")


def _folder(file: Path | None, data: Path | None, holding: str | None = None) -> Path:
    from controller_service.console.users import load_users
    from controller_service.store import find_folder

    folder = find_folder(file, data)
    if holding is not None:  # before a password is typed or a folder is made
        _find(load_users(folder), holding)
    return folder


def _find(users: "Users", name: str) -> "User | Token":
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
