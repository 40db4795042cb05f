"""The two ways in which plantmpc refuses. Each message is whole: it names the place and the cure."""


class InputError(ValueError):
    """A file, an argument or an entry cannot be used. Commands exit with status 2; HTTP answers 422."""


class RunError(RuntimeError):
    """Sound input met a failure at run time. Commands exit with status 1."""
