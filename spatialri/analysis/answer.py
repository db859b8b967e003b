"""What every analysis returns."""

from __future__ import annotations

from typing import Any


class Answer:
    """Prints as plain sentences, and gives its values as JSON can hold them."""

    def summary(self) -> dict[str, Any]:
        raise NotImplementedError

    def __str__(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)
