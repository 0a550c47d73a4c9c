"""What cannot be differentiated raises, since a missing derivative would read as zero."""

from mcsflow.common.errors import InputError


def cannot_differentiate(what: str, cure: str) -> InputError:
    return InputError(f"mcsflow cannot differentiate {what} for pyadjoint: {cure}.")
