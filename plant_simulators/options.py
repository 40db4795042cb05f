"""The options of a plant, as a scenario file or the command line gives them."""

from collections.abc import Mapping
from typing import Self

from pydantic import BaseModel, ConfigDict, ValidationError


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)

    @classmethod
    def parse(cls, plant: str, options: Mapping[str, object]) -> Self:
        try:
            return cls.model_validate(dict(options))
        except ValidationError as error:
            key = str(error.errors()[0]["loc"][0])
        if key not in cls.model_fields:
            known = ", ".join(cls.model_fields)
            cure = f"Choose from: {known}." if known else "It takes none."
            raise ValueError(f"The plant {plant} has no option {key!r}. {cure}")
        wanted = cls.model_fields[key].description
        raise ValueError(f"The option {key} of the plant {plant} takes {wanted}, not {options[key]!r}.")
