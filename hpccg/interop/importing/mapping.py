"""The mapping that `--mapping` names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from hpccg.errors import InputError
from hpccg.interop.importing.setup import Table
from hpccg.io.text import open_bytes

CHOICES = "Give `molecule`, `auto`, a number of atoms for each site, or VOTCA's XML files."


@dataclass
class MappingChoice:
    """The table `coarsen.mapping`, and the user's files that go beside the case, by their names there."""

    table: Table
    files: dict[str, Path] = field(default_factory=dict)


def mapping_named(words: Sequence[str]) -> MappingChoice:
    """From the words after `--mapping`."""
    if len(words) == 1 and words[0] in ("molecule", "auto"):
        return MappingChoice({"kind": words[0]})
    if len(words) == 1 and re.fullmatch(r"0*[1-9][0-9]{0,8}", words[0]):
        return MappingChoice({"kind": "groups", "size": int(words[0])})
    files: dict[str, Path] = {}
    for word in words:
        for name in [word] if Path(word).is_file() else re.split("[;,]", word):  # VOTCA joins them with semicolons
            path = Path(name.strip())
            if path.suffix.lower() != ".xml":
                raise InputError(f"--mapping cannot be {name!r}. {CHOICES}")
            open_bytes(path).close()
            if files.setdefault(path.name, path).resolve() != path.resolve():
                raise InputError(f"--mapping has two files called {path.name}. Rename one.")
    return MappingChoice({"kind": "votca", "files": list(files)}, files)
