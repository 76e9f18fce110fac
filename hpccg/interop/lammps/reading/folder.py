"""The files of a script. LAMMPS works in a scratch folder, and reads the user's files by their full paths."""

import os
import shutil
from pathlib import Path

from hpccg.interop.importing.notes import Place


class Folder:
    """Attributes:
    current: where the script believes that it is.
    inputs: the user's files that have been read.
    """

    def __init__(self, current: Path, scratch: Path) -> None:
        self.current, self._scratch = current, scratch
        self.inputs: list[Path] = []
        self._written: dict[Path, Path] = {}

    def find(self, name: str) -> Path | None:
        """The file that the script wrote under this name; or the user's, beside the script or where hpccg was run."""
        if written := self._written.get(self._key(name)):
            return written
        potentials = [Path(each) for each in os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep) if each]
        folders = [self.current, Path(), *potentials]
        for folder in folders:
            if os.path.isfile(path := Path(folder, name)):
                self.inputs.append(path)
                return path
        return None

    def require(self, place: Place, name: str) -> Path:
        if path := self.find(name):
            return path
        raise place.error(
            f"there is no file {name!r}. A relative path starts from {self.current.absolute()}. Check the name."
        )

    def for_lammps(self, path: Path) -> str:
        """The full path of an input. LAMMPS drops letters that are not ASCII, so a path with those gets a link."""
        if not str(path.absolute()).isascii():
            link = self._scratch / f"input-{len(self.inputs)}{path.suffix if path.suffix.isascii() else ''}"
            link.unlink(missing_ok=True)
            link.symlink_to(path.absolute())
            return str(link)
        return str(path.absolute())

    def lend(self, name: str) -> None:
        """Let LAMMPS find a file that a data file names, and that so cannot be given its full path."""
        copy = self._scratch / name
        if not Path(name).is_absolute() and ".." not in copy.parts and not copy.exists() and (path := self.find(name)):
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, copy)

    def divert(self, name: str) -> Path:
        """Where to write a file in place of `name`, so that the script can read it back."""
        return self._written.setdefault(self._key(name), self._scratch / f"{len(self._written)}-{Path(name).name}")

    def _key(self, name: str) -> Path:
        return Path(os.path.abspath(self.current / name))
