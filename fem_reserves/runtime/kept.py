"""A cache for work that goes through a long sequence, perhaps many times."""

from collections.abc import Callable, Hashable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Kept(Generic[Value]):
    """The first values stay, until their sizes fill the `budget`. Of the rest only the `latest` do.
    Dropping the oldest instead would keep nothing that the next pass can use."""

    def __init__(self, budget: float, size: Callable[[Value], int], latest: int = 3) -> None:
        self._left, self._size, self._count = budget, size, latest
        self._first: dict[Hashable, Value] = {}
        self._latest: dict[Hashable, Value] = {}

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """Threads may share it. At worst two of them make the same value."""
        if (value := self._first.get(key, self._latest.get(key))) is None:
            value = make()
        if key not in self._first:
            if (size := self._size(value)) <= self._left:
                self._first[key], self._left = value, self._left - size
            else:
                others = [item for item in self._latest.items() if item[0] != key]
                self._latest = dict([*others, (key, value)][-self._count :])
        return value

    def __getstate__(self) -> dict[str, Any]:
        """A copy for another process starts empty, since a key may hold an object's id."""
        spent = sum(map(self._size, self._first.values()))
        return vars(self) | {"_left": self._left + spent, "_first": {}, "_latest": {}}
