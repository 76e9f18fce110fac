"""The run that an .mdp asks for: its stage, its velocities and its output."""

import math

from hpccg.interop.gromacs.mdp import Mdp
from hpccg.interop.gromacs.units import PRESSURE, TIME
from hpccg.interop.importing.setup import StageTable, Table

BAROSTAT_STEPS = 20  # between moves, unless the .mdp or a short tau-p says otherwise
_AXES = {"isotropic": ["xyz"], "semiisotropic": ["xy", "z"], "anisotropic": ["x", "y", "z"]}


class Run:
    """`drawn_temperature` is that of the velocities, if they are drawn anew."""

    def __init__(self, mdp: Mdp) -> None:
        self._mdp = mdp
        self._integrator = mdp.choice("integrator", ["md", "sd", "md-vv", "md-vv-avek"])
        self.stage = StageTable(mdp.whole("nsteps"), mdp.positive("dt") * TIME)
        if self.stage.steps < 0:
            mdp.refuse("nsteps", "a run cannot be endless. Give a number of steps.")
        if mdp.is_on("mts"):
            mdp.replace("mts", "every force is computed at every step")
        mdp.choice("comm-mode", ["Linear", "None", "Linear-acceleration-correction"])
        self.temperature: float | None = None
        if thermostat := self._thermostat():
            self.stage.options["thermostat"], self.temperature = thermostat, thermostat["temperature"]
        if barostat := self._barostat():
            self.stage.options["barostat"] = barostat
        self.drawn_temperature = mdp.number("gen-temp", least=0) if mdp.is_on("gen-vel") else None
        self.seed = next((seed for seed in map(mdp.whole, ("gen-seed", "ld-seed"), (-(2**63),) * 2) if seed >= 0), None)

    def _thermostat(self) -> Table | None:
        mdp = self._mdp
        kind = (
            "sd" if self._integrator == "sd" else mdp.choice("tcoupl", ["no", "v-rescale", "nose-hoover", "berendsen"])
        )
        if kind == "no":
            return None
        temperatures, times, groups = mdp.numbers("ref-t"), mdp.numbers("tau-t"), mdp.words("tc-grps")
        if not groups or len(temperatures) != len(groups) or len(times) != len(groups):
            mdp.refuse("tc-grps", "a thermostat needs a group, and one tau-t and one ref-t for each group")
            return None
        if max(times) < 0:
            return None
        if len(set(temperatures)) > 1 or min(temperatures) <= 0:
            mdp.refuse("ref-t", "the whole system has one temperature, above 0")
        elif min(times) <= 0 or (kind == "sd" and len(set(times)) > 1):
            mdp.refuse("tau-t", "the whole system has one thermostat, with one tau-t above 0")
        elif [group.lower() for group in groups] != ["system"]:
            mdp.replace("tc-grps", f"one thermostat for the whole system, with a tau-t of {min(times):g}")
        table: Table = {"kind": "bussi", "temperature": temperatures[0], "tau": min(times) * TIME}
        if kind == "sd":
            mdp.replace(
                "integrator", "Langevin dynamics by velocity Verlet, in which stiff vibrations are a little warmer"
            )
            return table | {"kind": "langevin"}
        if self._integrator != "md-vv":
            table["leap_frog"] = True
        if kind == "berendsen":
            mdp.replace("tcoupl", "stochastic velocity rescaling, which gives the right fluctuations")
        if kind != "nose-hoover":
            return table
        table |= {"kind": kind, "tau": min(times) * TIME / (2 * math.pi)}  # tau-t is the period
        if self._integrator == "md":
            mdp.replace("tcoupl", "a Nosé-Hoover chain of three links, with the same period")
            return table
        return table | {"chain": mdp.whole("nh-chain-length", least=1)}

    def _barostat(self) -> Table | None:
        mdp = self._mdp
        kind = mdp.choice("pcoupl", ["no", "C-rescale", "Parrinello-Rahman", "Berendsen", "MTTK"])
        if kind == "no":
            return None
        if not self.temperature:
            mdp.refuse("pcoupl", "a barostat needs a thermostat")
        if kind != "C-rescale":
            mdp.replace("pcoupl", "stochastic cell rescaling, as with C-rescale")
        table = self._coupling()
        tau = mdp.positive("tau-p") * TIME
        asked = mdp.whole("nstpcouple")
        every = min(asked if asked > 0 else BAROSTAT_STEPS, int(tau / self.stage.dt / 5.001))
        if every < 1:
            mdp.refuse("tau-p", "it must be more than five time steps")
        return table and table | {"tau": tau, "every": every}

    def _coupling(self) -> Table | None:
        """The axes that are scaled, with their pressures and compressibilities."""
        mdp = self._mdp
        shape = mdp.choice("pcoupltype", list(_AXES))
        axes, pressures, compressibilities = _AXES[shape], mdp.numbers("ref-p"), mdp.numbers("compressibility")
        count = 6 if shape == "anisotropic" else len(axes)
        if len(pressures) != count or len(compressibilities) != count or min(compressibilities) < 0:
            if mdp.entry("pcoupltype").value.lower().replace("-", "") in _AXES:
                mdp.refuse("ref-p", f"{shape} coupling needs {count} of ref-p and of compressibility, none negative")
            return None
        free = [k for k in range(len(axes)) if compressibilities[k]]
        coupling: str | list[str] = [axes[k] for k in free]
        if any(compressibilities[3:]):
            coupling = "triclinic"
            if any(pressures[3:]) or not all(compressibilities):
                mdp.refuse("compressibility", "a box that tilts must be free in all six ways, with no shear stress")
        elif len(free) == len(axes):
            coupling = shape.replace("semi", "semi-")
        if not free:
            return None
        table = {
            "pressure": [pressures[k] * PRESSURE for k in free],
            "compressibility": [compressibilities[k] / PRESSURE for k in free],
        }
        if shape == "isotropic":
            return {name: values[0] for name, values in table.items()}
        return {"coupling": coupling} | table

    def output(self) -> Table:
        mdp = self._mdp
        output: Table = {"checkpoint": {"file": "state.h5"}}
        if every := mdp.whole("nstenergy", least=0):
            output["thermo"] = {"file": "thermo.csv", "every": every}
        keys = {"nstxout": None, "nstxout-compressed": None, "nstvout": "velocity", "nstfout": "force"}
        intervals = {key: every for key in keys if (every := mdp.whole(key, least=0))}
        if intervals:
            columns = [keys[key] for key in intervals if keys[key]]
            table = {"file": "run.h5md", "every": min(intervals.values()), "columns": columns, "precision": "single"}
            output["trajectory"] = table
        return output
