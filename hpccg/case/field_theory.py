"""The [field_theory] table, and its job."""

import json
from dataclasses import asdict
from typing import Any

from hpccg.case.case import Case
from hpccg.case.outputs import Options, Outputs
from hpccg.field_theory.result import FieldResult
from hpccg.field_theory.theory import FieldTheory
from hpccg.io.checkpoint.facts import plain_without_nan
from hpccg.io.files import write_text

FORMAT_VERSION, STEPS = 1, 2000


def sample_fields(case: Case, options: Options) -> FieldResult:
    """Of the case's forces. Writes field.json. Collective."""
    if "field_theory" not in case.top.values:
        raise case.top.error(
            "`hpccg field` needs a [field_theory] table. Add one, with a temperature, box, spacing and count."
        )
    table, outputs = case.top.section("field_theory"), Outputs(case, options, "field-state.h5")
    given: dict[str, Any] = {
        "forces": case.forces,
        "units": case.units,
        "seed": case.seed,
        "checkpoint": outputs.checkpoint,
    }
    arguments, steps = table.arguments(FieldTheory, "steps", *given), table.get("steps", int, STEPS)
    table.allow("steps", *arguments)
    outputs.writers.clear()
    outputs.claim([options.out / "field.json"])
    with table.blamed():
        result = FieldTheory(**arguments, **given, comm=case.comm).run(steps)
    text = json.dumps(plain_without_nan({"format_version": FORMAT_VERSION} | asdict(result)), indent=1)
    case.comm.on_root(lambda: write_text(options.out / "field.json", text + "\n"))
    return result
