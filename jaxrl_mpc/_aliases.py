"""Second names for the fields of a dataclass, whose first names programs and files rely on."""

import functools
import operator
from collections.abc import Callable
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def with_aliases(**fields: str) -> Callable[[Class], Class]:
    """Each keyword reads the field that it names, and sets it as an argument of the constructor."""

    def decorate(cls: Class) -> Class:
        initialize = cls.__init__

        @functools.wraps(initialize)
        def either(self: object, *arguments: object, **keywords: object) -> None:
            # An alias wins, since `dataclasses.replace` passes every field besides.
            aliased = {fields[name]: keywords.pop(name) for name in fields if name in keywords}
            initialize(self, *arguments, **keywords | aliased)

        cls.__init__ = either
        for alias, name in fields.items():
            setattr(cls, alias, property(operator.attrgetter(name), doc=f"The same as `{name}`."))
        return cls

    return decorate
