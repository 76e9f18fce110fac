"""From a VACF to its kernel, by the API and by `hpccg kernel`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid, quad

import hpccg
from hpccg.fit.friction.volterra import invert
from hpccg.io.tables.series import read_series

from support.commands import cli, save
from support.data import public
from support.kernels import FRICTION, exact_kernel, exact_vacf, known_kernel

pytestmark = pytest.mark.serial
TIME = 0.02 * np.arange(751)


def table(*columns, form="{:.4f} {:.10e}"):
    return "".join(form.format(*row) + "\n" for row in zip(*columns, strict=True))


def test_a_kernel_has_the_values_friction_and_vacf_of_its_formula():
    kernel = known_kernel()
    np.testing.assert_allclose(kernel(TIME), exact_kernel(TIME), atol=1e-12)
    np.testing.assert_allclose(kernel.vacf(TIME), exact_vacf(TIME), atol=1e-11)
    assert kernel.friction == pytest.approx(quad(exact_kernel, 0, 60, limit=500)[0]) == pytest.approx(FRICTION)


@given(st.lists(st.tuples(st.floats(0.1, 30), *[st.floats(0, 30)] * 3), min_size=1, max_size=4))
def test_the_spectrum_of_any_kernel_is_not_negative(terms):
    assert hpccg.MemoryKernel(terms).laplace(1j * np.geomspace(1e-3, 1e3, 300)).real.min() > -1e-9


@pytest.mark.parametrize("regularisation", ["tikhonov", "svd", "none"])
@pytest.mark.parametrize(
    "equation, measured", [("first", 0), ("first", 1), ("second", 0), ("second", 1), ("second", 2)]
)
def test_each_equation_gives_the_kernel_of_an_exact_vacf(equation, measured, regularisation):
    time = TIME[:300]
    extras = [exact_vacf(time, k) * 0.02**k if measured >= k else None for k in (1, 2)]
    found = invert(exact_vacf(time), *extras, equation, regularisation, None) / 0.02**2
    np.testing.assert_allclose(found, exact_kernel(time), atol=1e-3 * 47)


@pytest.mark.parametrize("length", [751, 101])  # the second ends before the VACF has
def test_the_fit_finds_the_three_oscillators_with_no_guess(length):
    fit = hpccg.fit_kernel(TIME[:length], 0.37 * exact_vacf(TIME[:length]))
    np.testing.assert_allclose(fit.kernel.terms, known_kernel().terms, rtol=0.01)
    assert fit.kernel.friction == pytest.approx(FRICTION, rel=1e-4)
    assert ("has not decayed" in " ".join(fit.warnings)) == (length == 101)


@pytest.mark.parametrize("seed, regularisation", [(0, "tikhonov"), (1, "tikhonov"), (2, "svd")])
def test_with_noise_of_a_thousandth_the_integral_stays_within_5_percent(seed, regularisation):
    noisy = exact_vacf(TIME) + np.random.default_rng(seed).normal(0, 1e-3, len(TIME))
    fit = hpccg.fit_kernel(TIME, noisy, regularisation=regularisation)
    exact = cumulative_trapezoid(exact_kernel(fit.time), fit.time)
    for kernel in (fit.inverted, fit.kernel(fit.time)):
        np.testing.assert_allclose(cumulative_trapezoid(kernel, fit.time)[10:], exact[10:], rtol=0.05)


def test_a_kernel_of_another_form_is_approached_and_keeps_its_friction_with_any_number_of_terms():
    """K = exp(-t²) 8: the VACF comes from the Volterra equation, stepped forward on a fine grid."""
    h, kernel, c, slope = 0.002, 8 * np.exp(-((0.002 * np.arange(3000)) ** 2)), np.ones(20_001), 0.0
    for n in range(1, len(c)):
        past = c[n - 1 :: -1][:2999]
        known = -h * (kernel[1 : 1 + len(past)] @ past - 0.5 * kernel[min(n, 2999)] * past[-1])
        c[n] = (c[n - 1] + 0.5 * h * (slope + known)) / (1 + 2 * h * h)
        slope = known - 4 * h * c[n]
    fits = [hpccg.fit_kernel(0.04 * np.arange(1001), c[::20], terms=terms) for terms in (1, 2, 4)]
    exact = 8 * np.exp(-(fits[0].time ** 2))
    np.testing.assert_allclose(fits[0].inverted, exact, atol=0.08)
    for fit in fits:
        assert fit.kernel.friction == pytest.approx(4 * np.sqrt(np.pi), rel=0.01)
        assert fit.error == pytest.approx(np.linalg.norm(fit.kernel.vacf(fit.time) - c[::20]) / np.linalg.norm(c[::20]))
    # No sum of oscillators has a spectrum that falls as fast as a Gaussian's, so the fit only draws nearer.
    gaps = [np.abs(fit.kernel(fit.time) - exact).max() for fit in fits]
    assert gaps[2] < gaps[1] / 2 < gaps[0] / 4


def test_a_slow_low_tail_of_the_vacf_is_not_cut_off_as_noise():
    """Crowded stars have one, which holds a quarter of their friction."""
    kernel, time = hpccg.MemoryKernel([(30, 5, 0, 4), (0.3, 0.01, 0, 0.3)]), 0.02 * np.arange(1001)
    fit = hpccg.fit_kernel(time, kernel.vacf(time))
    assert fit.time[-1] == time[-1]
    assert fit.kernel.friction == pytest.approx(kernel.friction, rel=0.01)


def test_water_gives_its_authors_integrated_kernel(folder):
    cli("kernel", public("kernels/iomk_water/AA_vacf"), "--time-unit", "fs", "--out", folder)
    ours, theirs = (
        np.genfromtxt(folder / "kernel.csv", delimiter=",", names=True),
        np.loadtxt(public("kernels/iomk_water/t_mem"))[:, 1],
    )
    for column, tolerance in (("kernel", 0.002), ("fit", 0.05)):
        integral = cumulative_trapezoid(ours[column], ours["time"], initial=0)
        np.testing.assert_allclose(integral[: len(theirs)], theirs, atol=tolerance * theirs.max())
    assert hpccg.read_kernel(folder / "kernel.toml").time_unit == "fs"


SAVED_AS = {
    "xvg": lambda rows: '# gmx velacc\n@ title "VACF 1 2"\n@ xaxis label "Time (ps)"\n@TYPE xy\n' + rows + "&\n0 5\n",
    "csv": lambda rows: (
        '\ufeffVACF of 3 runs, 300 K\r\n"time [ps]",vacf,note\r\n' + rows.replace(" ", ", ").replace("\n", ",x\r\n")
    ),
    "semicolons": lambda rows: "t (ps);C\n" + rows.replace(" ", ";").replace(".", ","),
    "tabs and decimal commas": lambda rows: "t/ps\tC\n\n" + rows.replace(" ", "\t").replace(".", ","),
    "fortran": lambda rows: "% time in: t (ps)\n" + rows.replace("e", "D").replace("\n", "   # a comment\n\n"),
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_table_reads_the_same_however_it_was_saved(folder, way):
    series = read_series(save(folder / "vacf", SAVED_AS[way](table(TIME[:20], exact_vacf(TIME[:20])))))
    np.testing.assert_allclose(series[:2], [TIME[:20], exact_vacf(TIME[:20])], atol=1e-10)
    assert series.time_unit == "ps"


def test_times_that_were_rounded_when_printed_count_as_even(folder):
    time = np.arange(301) / 300
    np.testing.assert_allclose(read_series(save(folder / "vacf", table(time, 1 - time, form="{:.3f},{}"))).time, time)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda t, c: (np.delete(t, 40), np.delete(c, 40)), "line 41: the times are not evenly spaced"),
        (lambda t, c: (t + 0.004 * (t == t[9]), c), "line 10: the times are not evenly spaced"),
        (lambda t, c: (t + 1, c), "line 1: the first time is 1"),
        (lambda t, c: (t, np.exp(-t / 30)), "has not decayed"),
        (lambda t, c: (t, np.where(t == t[5], np.nan, c)), "line 6: expected a time and a value"),
        (lambda t, c: (t, -c), "positive value at time 0"),
        (lambda t, c: (t[:5], c[:5]), "at least 12 points"),
        (lambda t, c: (t, (1 - t * t) * np.exp(-t * t / 2.2)), "integral is not positive"),
    ],
)
def test_a_table_that_gives_no_kernel_says_why(folder, change, message):
    error = cli(
        "kernel", save(folder / "vacf.dat", table(*change(TIME, exact_vacf(TIME)))), "--out", folder, expect=2
    ).err
    assert "vacf.dat" in error and message in error and not (folder / "kernel.toml").exists()


@pytest.mark.parametrize(
    "factor, mass, status", [(31.0, 31.0, 0), (31 * 48.88821291**2, 31.0, 0), (-31.0, 31.0, 2), (31.0, 3.0, 2)]
)
def test_a_force_velocity_correlation_is_used_if_it_belongs_to_the_vacf(folder, factor, mass, status):
    vacf, fvcf = (
        save(folder / name, table(TIME, scale * exact_vacf(TIME, k)))
        for k, (name, scale) in enumerate([("c", 0.1), ("f", 0.1 * factor)])
    )
    outcome = cli("kernel", vacf, "--fvcf", fvcf, "--mass", mass, "--terms", 3, "--out", folder, expect=status)
    if status:
        assert "should be the slope of the VACF" in outcome.err
    else:
        np.testing.assert_allclose(
            np.loadtxt(folder / "kernel.csv", delimiter=",", skiprows=1)[:, 1:].T,
            [exact_kernel(TIME)] * 2,
            atol=1e-3 * 47,
        )
