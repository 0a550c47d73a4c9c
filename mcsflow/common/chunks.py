"""Passing over many cells or rows a few at a time, which keeps temporary arrays small."""

CHUNK = 256


def chunks(count: int) -> list[slice]:
    return [slice(first, min(first + CHUNK, count)) for first in range(0, count, CHUNK)]
