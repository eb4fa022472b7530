"""Finding compiled code by users' objects, which may not be hashable."""

from collections.abc import Hashable
from typing import Any


class _Itself:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Itself) and other.value is self.value


def cache_key(value: Any) -> Hashable:
    """What cannot be hashed, as a module that holds arrays cannot, equals only itself."""
    try:
        hash(value)
    except TypeError:
        return _Itself(value)
    return type(value), value


class ComparedByFields:
    """For a dataclass with `eq=False` whose fields may be such objects."""

    def _key(self) -> tuple[Hashable, ...]:
        return tuple(cache_key(value) for value in vars(self).values())

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()  # pyright: ignore
