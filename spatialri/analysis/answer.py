"""What every analysis returns."""

from __future__ import annotations

from typing import Any

from spatialri import markup


class Answer:
    """Prints as plain sentences, and gives its values as JSON can hold them."""

    def summary(self) -> dict[str, Any]:
        raise NotImplementedError

    def __str__(self) -> str:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return markup.printed(str(self))
