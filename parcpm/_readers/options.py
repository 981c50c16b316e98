"""The keys that say how to read a data file, and the types that all keys share."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field


def as_whole(value: Any) -> Any:
    return int(value) if isinstance(value, float) and value.is_integer() else value


def as_list(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_texts(value: Any) -> Any:
    return [str(item) if isinstance(item, int | float) else item for item in as_list(value)]


Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
Whole = Annotated[int, BeforeValidator(as_whole)]
Natural = Annotated[Whole, Field(ge=0, le=10**9)]


class Keys(BaseModel):
    """A table of keys. It refuses an unknown key, and a value of another type."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, defer_build=True)


class TextOptions(Keys):
    """The keys that override what is detected of a data file's form."""

    encoding: str | None = None
    separator: Literal[",", ";", "\t", "tab", " ", "space", "|"] | None = None
    decimal: Literal[".", ","] | None = None
    skip: Natural | None = None
    sheet: str | None = None
    dataset: str | None = None
    missing: Annotated[list[str], BeforeValidator(_as_texts)] = []


class TimeOptions(TextOptions):
    """The keys that say how a table's rows get their times."""

    time: Any = None
    time_scale: Positive | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    rate: Positive | None = None
    start: Number | None = None
