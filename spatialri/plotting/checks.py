"""Refusing what a figure cannot draw, before anything is drawn."""

from __future__ import annotations

from types import UnionType

from spatialri.errors import InputError


def require(answer: object, kind: type | UnionType, maker: str) -> None:
    if not isinstance(answer, kind):
        raise InputError(f"This figure draws what {maker} returns, not a {type(answer).__name__}.")
