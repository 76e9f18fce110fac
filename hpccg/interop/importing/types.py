"""Give names to the types of an imported system."""

import re
from collections.abc import Hashable

LONGEST = 32  # letters, which leaves room for a number in a data file's labels


class TypeNames:
    """Numbers the distinct things that it is shown, and gives each a name of its own that a data file can hold."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._indices: dict[Hashable, int] = {}
        self._taken: set[str] = set()
        self._uses: dict[str, int] = {}

    def index(self, identity: Hashable, wanted: str) -> int:
        """A new type gets the name `wanted`, or one like it such as CT_2."""
        if identity not in self._indices:
            stem = re.sub(r"[^!%-~]", "_", wanted[:LONGEST])
            name = stem = re.sub(r"^(?=[\d*]|$)", "_", stem)
            while name in self._taken:
                self._uses[stem] = self._uses.get(stem, 1) + 1
                name = f"{stem}_{self._uses[stem]}"
            self._indices[identity] = len(self.names)
            self.names.append(name)
            self._taken.add(name)
        return self._indices[identity]
