"""A verdict in sentences, for the terminal and for the top of the report."""

import math
from collections.abc import Sequence

from hpccg.coarsen.verdict import Outcome
from hpccg.targets.finding import Finding


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def with_error(value: float, error: float | None, unit: str = "") -> str:
    shown = f"{value:.4g} ± {error:.2g}" if error and math.isfinite(error) else f"{value:.4g}"
    return f"{shown} {unit}".strip()


def _titles(outcomes: Sequence[Outcome], verdict: str) -> str:
    titles = []
    for outcome in outcomes:
        state = f" in {outcome.state.name}" if len(outcomes) > 1 else ""
        titles += [each.title + state for each in outcome.counted if each.verdict == verdict]
    return ", ".join(titles)


def conclusion(outcomes: Sequence[Outcome], speed_up: float | None) -> str:
    if not any(outcome.counted for outcome in outcomes):
        return "The model was not run, so it is unchecked."
    missed, undecided, met = (_titles(outcomes, verdict) for verdict in ("missed", "undecided", "met"))
    if missed:
        parts = [f"The model misses its target for: {missed}."]
    elif undecided:
        parts = ["The verdict is undecided: no target is missed, but not all are shown to be met."]
    else:
        parts = [f"The model meets every target: {met}."]
    if undecided:
        parts.append(f"Undecided: {undecided}.")
    if met and (missed or undecided):
        parts.append(f"Met: {met}.")
    if speed_up:
        parts.append(f"It runs {speed_up:.3g} times as fast as the fine system.")
    return " ".join(parts)


def explanation(finding: Finding) -> str:
    """Why a target is missed or undecided, and what to do."""
    if finding.verdict != "missed":
        return sentence(finding.advice)
    curve, k = finding.curves[finding.worst[0]], finding.worst[1]
    assert curve.coarse and curve.coarse_error
    fine = with_error(curve.fine[k], curve.fine_error[k], curve.unit)
    coarse = with_error(curve.coarse[k], curve.coarse_error[k], curve.unit)
    place = f" ({finding.where()})" if finding.where() != finding.title else ""
    return f"The {finding.title} is missed{place}: the fine system has {fine}, and the model {coarse}. {finding.advice}"


def explanations(outcomes: Sequence[Outcome]) -> list[tuple[Finding, str]]:
    """The misses first."""
    found = []
    for verdict in ("missed", "undecided"):
        for outcome in outcomes:
            state = f"In {outcome.state.name}: " if len(outcomes) > 1 else ""
            found += [(each, state + explanation(each)) for each in outcome.counted if each.verdict == verdict]
    return found


def headline(outcomes: Sequence[Outcome], speed_up: float | None) -> str:
    """What is wrong with the fine run, the verdict, and a line for each target that is not met."""
    first = [sentence(each) for outcome in outcomes for each in outcome.steadiness.warnings]
    return "\n".join([*first, conclusion(outcomes, speed_up), *(f"- {text}" for _, text in explanations(outcomes))])
