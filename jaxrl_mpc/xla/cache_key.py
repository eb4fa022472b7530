"""Keys for looking up compiled code by users' objects, which may not be hashable."""

from collections.abc import Hashable
from typing import Any


class _ByIdentity:
    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


def cache_key(value: Any) -> Hashable:
    """Return a hashable key for any value.

    A value that cannot be hashed, such as a module that holds arrays, is compared by identity.
    """
    try:
        hash(value)
    except TypeError:
        return _ByIdentity(value)
    return type(value), value


class ComparedByFields:
    """Compares and hashes a dataclass with `eq=False` by the `cache_key` of each field."""

    def _key(self) -> tuple[Hashable, ...]:
        return tuple(cache_key(value) for value in vars(self).values())

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key() == other._key()  # pyright: ignore
