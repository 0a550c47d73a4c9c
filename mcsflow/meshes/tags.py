"""Tags and their names: describing them, and turning a user's keys into tags."""

import difflib
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from numbers import Integral

from mcsflow.common.errors import InputError

UNTAGGED = "untagged"
"""The key of the boundary facets that carry no tag."""

HOW_TO_TAG = "To tag its smooth patches, load it with split=40, or --split 40."


@dataclass(frozen=True)
class Names:
    """The tags of a mesh's names. `boundaries` also holds the names of interior surfaces."""

    boundaries: dict[str, int] = field(default_factory=dict)
    volumes: dict[str, int] = field(default_factory=dict)


def describe(tag: int | str, names: dict[str, int]) -> str:
    """Return a tag as messages show it: `1 ('inlet')`, `7` or `'untagged'`."""
    if isinstance(tag, str):
        return repr(tag)
    known_as = ", ".join(repr(name) for name, number in names.items() if number == tag)
    return f"{tag} ({known_as})" if known_as else str(tag)


def resolve(
    key: object,
    present: Collection[int | str],
    names: dict[str, int],
    kind: str = "boundary",
    interior: Collection[int] = (),
) -> tuple[int | str, ...]:
    """Return the tags that `key` stands for, each once, in the order given. Not collective.

    Args:
        key: a tag, a name, UNTAGGED, or a tuple of those. Digits that are no name are a tag.
        present: the tags that the mesh has, perhaps with UNTAGGED.
        names: the tag of each name.
        kind: what messages call the thing sought, such as "boundary" or "volume".
        interior: the tags of interior surfaces, which get a message of their own.
    """
    parts = _flatten(key)
    if not parts:
        raise InputError(f"An empty tuple names no {kind}. {_choices(present, names, kind)}")
    tags = []
    for part in parts:
        tag = _look_up(part, present, names)
        if tag is None or tag not in present:
            cause = _cause(part, tag, present, names, kind, interior)
            raise InputError(f"{cause} {_choices(present, names, kind)}")
        tags.append(tag)
    return tuple(dict.fromkeys(tags))


def _flatten(key: object) -> list[object]:
    if isinstance(key, tuple | list):
        return [part for item in key for part in _flatten(item)]
    return [key]


def _look_up(
    key: object, present: Collection[int | str], names: dict[str, int]
) -> int | str | None:
    """Return the tag that a key means. An unknown name comes back as it is, a non-key as None."""
    if isinstance(key, Integral) and not isinstance(key, bool):
        return int(key)
    if not isinstance(key, str):
        return None
    if key == UNTAGGED and UNTAGGED in present:
        return UNTAGGED
    for name, tag in names.items():
        if unicodedata.normalize("NFC", name) == unicodedata.normalize("NFC", key):
            return int(tag)
    return int(key) if key.isdecimal() else str(key)


def _cause(
    key: object,
    tag: int | str | None,
    present: Collection[int | str],
    names: dict[str, int],
    kind: str,
    interior: Collection[int],
) -> str:
    if tag is None:
        return f"{key!r} names no {kind}: give a whole-number tag, a name, or a tuple of them."
    if tag in interior:
        return f"Tag {describe(tag, names)} is an interior surface, not a boundary."
    if tag == UNTAGGED:
        return f"The mesh has no untagged {kind}."
    cause = f"The mesh has no {kind} {describe(tag, names)}."
    if isinstance(tag, str):
        spellings = {name.casefold(): name for name in names if names[name] in present}
        if UNTAGGED in present:
            spellings[UNTAGGED] = UNTAGGED
        for close in difflib.get_close_matches(tag.casefold(), spellings, n=1):
            cause += f" Did you mean {spellings[close]!r}?"
    return cause


def _choices(present: Collection[int | str], names: dict[str, int], kind: str) -> str:
    if len(present) == 0:
        return f"It has no {kind} tags: mark them in the mesh generator."
    if kind == "boundary" and set(present) == {UNTAGGED}:
        return f"All its boundary is {UNTAGGED!r}. {HOW_TO_TAG}"
    ordered = sorted(present, key=lambda tag: (isinstance(tag, str), tag))
    return f"Choose from: {', '.join(describe(tag, names) for tag in ordered)}."
