"""What the page accepts from the broker. Anything else is dropped; fields that it does not know are ignored."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue, RootModel

Word = Annotated[str, Field(max_length=200)]
Share = Annotated[float, Field(ge=0, le=1)]


class Message(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False)


class Vitals(Message):
    version: Literal[1] = Field(alias="schema", exclude=True)
    boot: Word | None = None
    seq: int = 0
    status: Word
    hr_bpm: Annotated[float, Field(ge=30, le=250)] | None
    hr_confidence: Share | None = None
    hr_region: Word | None = None
    rr_bpm: Annotated[float, Field(ge=8, le=100)] | None = None
    rr_status: Word | None = None
    since_breath_s: Annotated[float, Field(ge=0)] | None = None


class Waveform(Message):
    samples: Annotated[list[float], Field(min_length=2, max_length=250)]


class Alarm(Message):
    kind: Word
    priority: Literal["high", "medium", "low"]
    since: Word | float | None = None


class AlarmList(Message):
    active: Annotated[list[Alarm], Field(max_length=16)]


Health = RootModel[dict[str, JsonValue]]
