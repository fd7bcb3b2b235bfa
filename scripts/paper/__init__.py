"""Ratheesh, Dagan, Ahmed and McMahon (arXiv 2312.09033), redrawn and checked claim by claim."""

from typing import NamedTuple


class Claim(NamedTuple):
    text: str
    expected: str
    measured: str
    holds: bool
