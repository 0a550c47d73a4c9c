"""Values that carry their reason, so that a report can show both."""

from collections.abc import Iterator
from dataclasses import MISSING, dataclass, field, fields, is_dataclass
from typing import Any


def explained(reason: str, default: Any = MISSING) -> Any:
    """A field of a dataclass, with the rule by which it gets its value."""
    return field(default=default, metadata={"reason": reason})


def tuned(value: float, case: str, reason: str) -> Any:
    """A field with a tuned value, its reason, and the benchmark's case on which it acts."""
    return field(default=value, metadata={"reason": reason, "case": case})


@dataclass(frozen=True)
class Setting:
    name: str
    value: bool | int | float | str | None
    reason: str


def settings_of(record: Any, prefix: str = "") -> Iterator[Setting]:
    """The fields of a dataclass that have a reason, and those of the dataclasses within it."""
    for entry in fields(record):
        value = getattr(record, entry.name)
        if is_dataclass(value):
            yield from settings_of(value, f"{prefix}{entry.name}.")
        elif (reason := entry.metadata.get("reason", MISSING)) is not MISSING:
            yield Setting(prefix + entry.name, value, reason)


@dataclass(frozen=True, repr=False)
class Configuration:
    """What a solver chose, and why. It prints as a table, and `[name]` gives one value."""

    settings: tuple[Setting, ...] = ()

    def __getitem__(self, name: str) -> Any:
        return {setting.name: setting.value for setting in self.settings}[name]

    def __iter__(self) -> Iterator[str]:
        return (setting.name for setting in self.settings)

    def __repr__(self) -> str:
        values = [f"{s.value:g}" if type(s.value) is float else str(s.value) for s in self.settings]
        name_width = max(map(len, self), default=0)
        value_width = max(map(len, values), default=0)
        return "\n".join(
            f"{setting.name:{name_width}}  {value:{value_width}}  {setting.reason}"
            for setting, value in zip(self.settings, values, strict=True)
        )
