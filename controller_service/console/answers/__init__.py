"""What the routes answer. Every `time` is in plant seconds, as in a cycle; every `at` is by the wall clock."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

Severity = Literal["alarm", "warn"]
Series = list[float | None]
Limits = dict[str, tuple[float | None, float | None]]


class Answer(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)


class Refusal(Answer):
    detail: str
    """The reason, as a sentence."""


class Done(Answer):
    detail: str
