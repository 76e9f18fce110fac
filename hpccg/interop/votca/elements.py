"""An XML file as a tree of elements that know their lines."""

import re
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

from hpccg.errors import InputError, suggest
from hpccg.io.text import Lines

MOST_LINES = 1_000_000


@dataclass
class Element:
    path: Path
    line: int
    tag: str
    text: str = ""
    children: list["Element"] = field(default_factory=list)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}, line {self.line}: {message}")

    def allow(self, *tags: str) -> None:
        for child in self.children:
            if child.tag not in tags:
                raise child.error(f"<{self.tag}> has the unknown element <{child.tag}>. {suggest(child.tag, tags)}")

    def optional(self, tag: str) -> "Element | None":
        found = [child for child in self.children if child.tag == tag]
        if len(found) > 1:
            raise found[1].error(f"<{self.tag}> has <{tag}> twice. Remove one.")
        return found[0] if found else None

    def child(self, tag: str) -> "Element":
        found = self.optional(tag)
        if found is None:
            raise self.error(f"<{self.tag}> has no <{tag}>. Add one.")
        return found

    def words(self) -> list[str]:
        self.allow()
        if not self.text.split():
            raise self.error(f"<{self.tag}> is empty. Fill it in.")
        return self.text.split()

    def name(self) -> str:
        return " ".join(self.words())


def read_xml(path: Path) -> Element:
    """The root element."""
    with Lines(path) as lines:
        text = "".join(lines.take(MOST_LINES))
    # The text is decoded already, and a declaration that follows a blank line would be an error.
    text = re.sub(r"<\?xml[^\n>]*\?>", "", text, count=1).rstrip("\x1a\0 \n")
    if not text:
        raise InputError(f"{path} is empty. Give the file that csg_map takes as --cg.")
    parser, open_elements = expat.ParserCreate(), [Element(path, 0, "")]

    def start(tag: str, attributes: dict[str, str]) -> None:
        element = Element(path, parser.CurrentLineNumber, tag)
        open_elements[-1].children.append(element)
        open_elements.append(element)

    def add_text(more: str) -> None:
        open_elements[-1].text += more

    parser.StartElementHandler, parser.CharacterDataHandler = start, add_text
    parser.EndElementHandler = lambda tag: open_elements.pop()
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not valid XML ({expat.ErrorString(error.code)}). Correct it there."
        ) from None
    return open_elements[0].children[0]
