"""Write the table in docs/combining.md from the registry of parts. With --check, only say whether it is current."""

import sys
from pathlib import Path

from hpccg.dynamics.combining import REFUSALS, SLOTS, refusal_of

PAGE = Path(__file__).parent.parent / "docs" / "combining.md"
BEGIN, END = "<!-- written by tools/combining.py -->", "<!-- end of what is written -->"


def cell(one: str, other: str) -> str:
    if any(one in slot and other in slot for slot in SLOTS):
        return "–"
    refusal = refusal_of(one, other)
    return f"no ({REFUSALS.index(refusal) + 1})" if refusal else "yes"


def table() -> str:
    """The thermostats have no columns, since a stage has only one."""
    rows = [name for slot in SLOTS for name in slot]
    columns = rows[len(SLOTS[0]) :]
    lines = [f"| | {' | '.join(columns)} |", "|---" * (len(columns) + 1) + "|"]
    lines += [f"| {row} | {' | '.join(cell(row, column) for column in columns)} |" for row in rows]
    reasons = [f"{number}. **{each.part}**: {each.reason}" for number, each in enumerate(REFUSALS, start=1)]
    return "\n".join([*lines, "", *reasons])


def main() -> None:
    old = PAGE.read_text()
    new = f"{old.partition(BEGIN)[0]}{BEGIN}\n\n{table()}\n\n{END}{old.partition(END)[2]}"
    if "--check" not in sys.argv:
        PAGE.write_text(new)
    elif new != old:
        sys.exit(f"{PAGE} is out of date. Run tools/combining.py.")


if __name__ == "__main__":
    main()
