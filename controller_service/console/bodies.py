"""What requests send. Only the shape is checked here; the controller judges the values."""

from typing import Annotated

from pydantic import Field

from controller_service.config.values import Number, Switch, Table
from controller_service.console.users import MAX_PASSWORD
from controller_service.supervision.record import Mode

Word = Annotated[str, Field(max_length=64)]
Pairs = dict[Word, tuple[Number | None, Number | None]]
# It is left out of every dump, so it reaches neither the controller nor an answer.
WAS = Field(exclude=True, description="What the sender saw. If that no longer holds, the answer is 409.")


class Credentials(Table):
    name: Word
    password: Annotated[str, Field(max_length=MAX_PASSWORD)]


class ModeWas(Table):
    mode: Mode
    """The requested mode. Only a request for control is held to it."""


class ModeRequest(Table):
    mode: Mode
    was: Annotated[ModeWas | None, WAS] = None


class EntryWas(Table):
    setpoints: dict[Word, Number] = Field(default_factory=dict)
    limits: Pairs = Field(default_factory=dict)


class NewEntry(Table):
    """With neither `after` nor `at`, it starts at the next cycle."""

    setpoints: dict[Word, Number] | None = None
    disturbances: dict[Word, Number] | None = None
    """The values that DVs are expected to take."""
    limits: Pairs | None = None
    """Of MVs and CVs, [low, high]. Null opens a side, where the controller file allows that."""
    grade: Word | None = None
    """A grade of the controller file. Setpoints, disturbances and limits given beside it win."""
    after: Word | None = None
    """A delay in plant time, such as "30 min"."""
    at: Word | None = None
    """A time in ISO 8601. Without a zone it is the service's local time."""
    ramp: Word = "0 s"
    note: Annotated[str, Field(max_length=500)] = ""
    was: Annotated[EntryWas | None, WAS] = None


class Reload(Table):
    preview: Switch = False
    """Only say what would change."""
    digest: Word | None = None
    """From a preview. The reload is refused if the file has changed since."""


class Named(Table):
    name: Word


class InUseWas(Table):
    on: Switch


class InUse(Named):
    on: Switch
    was: Annotated[InUseWas | None, WAS] = None


class MaskWas(Table):
    masked: Switch


class Mask(Named):
    masked: Switch
    was: Annotated[MaskWas | None, WAS] = None


class LimitsWas(Table):
    """Null is an open side. One that is left out is not checked."""

    low: Number | None = None
    high: Number | None = None


class Limits(Named):
    """A side that is left out stays. Null opens it, where the controller file allows that."""

    low: Number | None = None
    high: Number | None = None
    was: Annotated[LimitsWas | None, WAS] = None


class WeightWas(Table):
    weight: Number | None = None
    """As in the status's `settings`: null while the default is in force."""


class Weight(Named):
    weight: Number
    """A CV's error weight, or an MV's move weight."""
    was: Annotated[WeightWas | None, WAS] = None


class Sample(Named):
    value: Number
    confirm: Switch = False
    """Use it although it is far from the estimate."""
