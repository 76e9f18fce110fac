"""What a job found, gathered from its fitters, terms and targets, and written as report.json and report.html."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from hpccg.coarsen.page import page
from hpccg.coarsen.sites import mapping_account
from hpccg.coarsen.verdict import Outcome
from hpccg.coarsen.words import headline
from hpccg.fit.fitter import Fitter
from hpccg.fit.runner import Runner
from hpccg.io.checkpoint.facts import plain_without_nan
from hpccg.io.files import write_text
from hpccg.model.model import Model
from hpccg.model.plots import Figure
from hpccg.parallel.comm import Comm
from hpccg.system.units import units_named
from hpccg.targets.finding import Finding
from hpccg.targets.statistics import overall
from hpccg.targets.target import Target
from hpccg.version import __version__

FORMAT_VERSION = 1
SETTINGS = {
    "cutoff": ("cutoff", "length"),
    "spacing": ("spline spacing", "length"),
    "every": ("steps between frames", ""),
    "dt": ("coarse time step", "time"),
    "velocity_interval": ("time between velocities", "time"),
    "kernel_length": ("kernel length", "time"),
    "fine_dt": ("fine time step", "time"),
    "fine_steps": ("fine steps", ""),
}


def merged(*parts: dict[str, Any]) -> dict[str, Any]:
    """One table of all the entries. Inner tables with the same key are merged too."""
    whole: dict[str, Any] = {}
    for part in parts:
        for key, value in part.items():
            are_tables = isinstance(value, dict) and isinstance(whole.get(key), dict)
            whole[key] = merged(whole[key], value) if are_tables else value
    return whole


def _target_entry(finding: Finding) -> dict[str, Any]:
    entry = {key: getattr(finding, key) for key in ("verdict", "fitted", "error", "noise", "bound", "tolerance")}
    entry |= {"met": finding.verdict == "met", "where": finding.where(), "missed_in": finding.missed_in}
    if finding.curves:
        curve, k = finding.curves[finding.worst[0]], finding.worst[1]
        entry |= {key: values[k] for key, values in curve.columns("x").items() if values} | {"unit": curve.unit}
    return entry | {"advice": finding.advice, "frames_needed": finding.frames_needed}


class Report:
    """The numbers at the top of report.json are those of the first state. Making one is collective."""

    def __init__(
        self,
        model: Model,
        fitters: Sequence[Fitter],
        targets: Sequence[Target],
        outcomes: Sequence[Outcome],
        runner: Runner,
        warnings: list[str],
    ) -> None:
        self.model, self.outcomes, self.units = model, outcomes, units_named(model.units)
        self._targets, self._runner, self._first = targets, runner, outcomes[0]
        self._accounts = [fitter.account(self._first.state.judged, self._first.stretch) for fitter in fitters]
        self._accounts.insert(0, mapping_account(self._first.state))
        self._early_warnings = list(warnings)
        if not self._first.state.sites.has_masses():
            self._early_warnings.append(
                "the sites have no masses, so the model cannot run until you give them with `system.masses`. Its time "
                "step is a guess."
            )
        self.verdict = overall([each.verdict for each in outcomes])
        self.entries = self._entries()

    def warnings(self, with_fine_run: bool = True) -> list[str]:
        """What is wrong with the fine run comes first, since all else rests on that."""
        of_fine_run = [each for outcome in self.outcomes for each in outcome.steadiness.warnings if with_fine_run]
        of_fitters = [each for account in self._accounts for each in account.warnings]
        return [*of_fine_run, *self._early_warnings, *self.model.warnings, *of_fitters]

    def speed_up(self) -> float | None:
        fine, model = self._first.state.judged, self._first.stretch
        return fine.cost / model.cost if fine.cost and model and model.cost else None

    def _state_entries(self, outcome: Outcome) -> dict[str, Any]:
        state, findings = outcome.state, outcome.findings
        own = {
            "verdict": outcome.verdict,
            "met": outcome.verdict == "met",
            "targets": {name: _target_entry(each) for name, each in findings.items() if outcome.trial},
            "fine_run": {key: value for key, value in asdict(outcome.steadiness).items() if key != "warnings"},
            "predicted": state.is_predicted,
            "temperature": state.temperature,
            "site_temperature": state.fitted.conditions.temperature,
            "particles": state.source.system.size if state.is_sampled else state.first_frame().size,
            "sites": state.sites.size,
            "volume": state.sites.box.volume,
            "every": state.every,
            "check": {
                "steps": self._runner.check.steps,
                "dt": self.model.dt,
                "held_out": state.judging_share,
                "fine_steps": state.sampled_steps,
                "model_steps": outcome.trial and outcome.trial.measured_steps,
            },
        }
        return merged(
            own, *(each.entries(findings.get(each.name), state.judged, outcome.stretch) for each in self._targets)
        )

    def _entries(self) -> dict[str, Any]:
        state, units = self._first.state, self.units
        usual: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "units": units.name,
            "unit_names": {key: getattr(units, key) for key in ("length", "time", "energy", "pressure")},
            "mapping": state.mapping.settings(),
            "model_runs": self._runner.fitting_runs,
            "speed_up": self.speed_up(),
            "settings": {"every": state.every, "dt": self.model.dt} | state.chosen(),
            **dict.fromkeys(("beads", "refinement", "local_density")),
            "three_body": {},
            "dynamics": {"method": "none"},
            "candidates": [],
        }
        by_state = {outcome.state.name: self._state_entries(outcome) for outcome in self.outcomes}
        doubts = [each.advice for outcome in self.outcomes for each in outcome.counted if each.verdict == "undecided"]
        whole: dict[str, Any] = {
            "verdict": self.verdict,
            "met": self.verdict == "met",
            "warnings": self.warnings() + doubts,
        }
        whole["summary"] = headline(self.outcomes, self.speed_up())
        if len(by_state) > 1:
            whole["states"] = by_state
        of_fit = [*(account.entries for account in self._accounts), *(term.summary() for term in self.model.parts)]
        return merged(usual, by_state[state.name], *of_fit, whole)

    def _judged_by(self) -> str:
        state, share = self._first.state, self._first.state.judging_share
        frames = "the frames that it was fitted to"
        if share:
            frames = f"the last {share:.0%} of the fine run, which no fit has seen"
        elif not self.entries.get("frames") or self.entries["fit"]["method"] == "model":
            frames = "the whole fine run"
        if not state.scope.given:
            return frames
        given = "the given distributions, which it was fitted to"
        return (
            f"{given}; and for the rest, {frames}"
            if state.is_sampled
            else f"{given}. Nothing else is known of the fine system"
        )

    def rows(self) -> dict[str, str]:
        """The table of how the model was made."""
        entries, units, trial = self.entries, self.units, self._first.trial
        kelvin = " K" if units.name == "real" else ""
        rows = {
            "System": f"{entries['particles']} particles, mapped to {entries['sites']} sites",
            "Temperature": f"{entries['temperature']:g}{kelvin}",
            "Samples": f"{entries.get('frames', 0)} frames were fitted",
        }
        if measured := entries["site_temperature"]:
            rows["Temperature"] += f" (the sites' velocities gave {measured:.4g}{kelvin})"
        if entries["every"] > 1:
            rows["Samples"] += f", {entries['every']} steps apart"
        for each in (*(account.rows for account in self._accounts), *(term.rows(units) for term in self.model.parts)):
            rows |= each
        settings = [(*SETTINGS[name], value) for name, value in entries["settings"].items() if value]
        rows["Settings"] = ", ".join(
            f"{word} {value:g} {getattr(units, unit, '')}".strip() for word, unit, value in settings
        )
        rows["Run of the model"] = "skipped"
        if trial:
            rows["Run of the model"] = f"{trial.measured_steps} steps of {self.model.dt:g} {units.time} were measured"
            rows["Judged by"] = self._judged_by()
        return rows

    def figures(self) -> list[Figure]:
        figures = [figure for term in self.model.parts for figure in term.figures(self.units)]
        for outcome in self.outcomes:
            for target in self._targets:
                for figure in target.figures(outcome.findings[target.name]) if target.name in outcome.findings else ():
                    title = (
                        figure.title if outcome is self._first else f"{figure.title}, in the state {outcome.state.name}"
                    )
                    figures.append(Figure(title, figure.panels))
        of_mapping, *of_fitters = (account.figures for account in self._accounts)
        return of_mapping + figures + [figure for each in of_fitters for figure in each]


def write_report(folder: Path, report: Report, comm: Comm) -> dict[str, Any]:
    """Write both files, and return what the JSON holds. Collective."""

    def write() -> dict[str, Any]:
        entries = plain_without_nan(report.entries)
        write_text(folder / "report.json", json.dumps(entries, indent=1) + "\n")
        text = page(report.outcomes, report.speed_up(), report.warnings(False), report.rows(), report.figures())
        write_text(folder / "report.html", text)
        return entries

    return comm.on_root(write)
