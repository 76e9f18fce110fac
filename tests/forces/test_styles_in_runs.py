"""The styles in runs: energy conservation, ranks, restarts, the barostat, copies of the box, and bad input."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpccg
from hpccg.compiled.formula import R, as_formula, value_at
from hpccg.forces.styles.formulas import TextFormula

from support.commands import cli, save
from support.liquids import assert_gradients, forces_on
from support.restarts import assert_same_however_run
from support.style_cases import BONDED, LJ, PAIRS, force, lj, pair
from support.styles import CROSSTERMS, ONE_FOUR, SIDE, branched, case_of, from_case

GRID = np.random.default_rng(0).normal(size=36).tolist()
LISTED_LJ = force("listed-lj", "epsilon = 0.04, sigma = 2.8", "epsilon = 0.045, sigma = 2.6")
REACTION_FIELD = 'kind = "reaction-field"\ncutoff = 8.0'
CORRECTION = 'kind = "dispersion-correction"\nmethod = "gromacs"'
MOLECULAR = [
    PAIRS["force switches"][0][0],
    REACTION_FIELD,
    CORRECTION,
    LISTED_LJ,
    force("listed-coulomb", keys="weight = 0.5"),
    force("cmap", f"grid = {GRID}", f"grid = {GRID[::-1]}"),
    *BONDED["g96 and morse bonds"][0],
    *BONDED["class2 angles"][0],
    *BONDED["periodic dihedrals"][0],
    *BONDED["class2 impropers"][0],
]


def with_every_family(comm):
    return branched(comm, listed_pairs=ONE_FOUR, crossterms=CROSSTERMS, exclusions=[(0, 0, 4)])


def restraint(comm, folder, scaling):
    """Its anchors are a little off the particles, and a box length away for some. One particle has two."""
    anchors = branched(comm).gather("position")["position"] + [0.4, -0.3, 0.2]
    anchors[::2, 0] += SIDE
    lines = [f"{k + 1} {x} {y} {z} 1 2 3\n" for k, (x, y, z) in enumerate(anchors) if k % 5 == 0]
    save(folder / "anchors.txt", "".join(lines) + "1 {} {} {} 2 2 0 0.1\n".format(*anchors[0]))
    return f'kind = "position-restraint"\nfile = "anchors.txt"\nscaling = "{scaling}"\ncell = {[SIDE] * 3}'


@pytest.mark.serial
def test_a_whole_force_field_is_a_gradient_and_conserves_energy(comm, folder):
    system, forces = from_case(folder, with_every_family(comm), [*MOLECULAR, restraint(comm, folder, "none")])
    assert_gradients(system.copy(), forces)
    errors = []
    for dt in (0.2, 0.1):
        simulation = hpccg.Simulation(system.copy(), forces, dt=dt, skin=0.4)
        start, totals = simulation.thermo(), []
        for _ in range(10):
            simulation.run(round(4 / dt))
            totals.append(simulation.thermo().total)
        errors.append(np.abs(np.array(totals) - start.total).max())
    assert errors[0] < 2e-3 * simulation.thermo().kinetic
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)


def test_the_shares_of_the_particles_add_up(comm, folder):
    system, forces = from_case(folder, with_every_family(comm), [*MOLECULAR, restraint(comm, folder, "all")])
    thermo = hpccg.Simulation(system, forces).thermo()
    shares = comm.sum(system.field.measure_each().sum(axis=0))
    np.testing.assert_allclose(shares[:4], [thermo.potential, *thermo.virial.diagonal()], rtol=1e-10)


@pytest.mark.parametrize("scaling", ["none", "all", "com"])
def test_the_virial_of_restraints_is_the_derivative_by_strain(comm, folder, scaling):
    system, forces = from_case(folder, branched(comm), [restraint(comm, folder, scaling)])
    energy = forces_on(system.copy(), forces)[0].potential
    assert energy == pytest.approx(29 * (0.16 + 2 * 0.09 + 3 * 0.04) + 2 * (0.5 - 0.1) ** 2)
    assert_gradients(system, forces)


def test_anchors_move_with_their_centre_of_mass(comm, folder):
    save(folder / "anchors.txt", "1 1 2 3 1 1 1\n3 8 2 3 1 1 1\n")  # the masses are 12 and 16, so it is at 5 2 3
    table = 'kind = "position-restraint"\nfile = "anchors.txt"\nscaling = "com"\ncell = [10.5, 21, 7]'
    system, forces = from_case(folder, branched(comm), [table])
    gaps = system.box.nearest_image(system.gather("position")["position"][[0, 2]] - [[6, 2, 9], [13, 2, 9]])
    np.testing.assert_allclose(forces_on(system, forces)[1][[0, 2]], -2 * gaps, atol=1e-12)


def test_anchors_stay_when_the_box_takes_other_vectors_of_its_lattice(comm, folder):
    _, forces = from_case(folder, branched(comm), [restraint(comm, folder, "all").replace("21.0]", "21.0, 10, 0, 10]")])
    energies = []
    for tilt in ([10.6, 0.0, 10.6], [10.6 - SIDE, -10.6, 10.6 - SIDE]):
        system = branched(comm)
        system.box = hpccg.Box([SIDE] * 3, tilt=tilt)
        energies.append(forces_on(system, forces)[0].potential)
    assert energies[0] == pytest.approx(energies[1])


def test_listed_pairs_act_on_the_slices_of_ring_polymers(comm, folder):
    # So hot a ring is a point.
    system, forces = from_case(folder, with_every_family(comm), MOLECULAR)
    classical = forces_on(system.copy(), forces)[0].terms
    rings = hpccg.Simulation(system, forces, dt=0.01, thermostat=hpccg.PathIntegral(2, 1e7))
    rings.run(0)
    assert rings.thermo().terms == pytest.approx(classical, rel=1e-2)


def test_a_run_at_constant_pressure_is_the_same_on_any_ranks_and_after_a_restart(comm, folder):
    _, forces = from_case(folder, with_every_family(comm), [*MOLECULAR, restraint(comm, folder, "com")])

    def script(ranks, checkpoint, interrupter):
        system, barostat = with_every_family(ranks), hpccg.Barostat(1e4, 30.0, every=5)
        thermostat = hpccg.Langevin(300.0, 50.0)
        simulation = hpccg.Simulation(
            system, forces, dt=0.4, skin=0.5, thermostat=thermostat, barostat=barostat, checkpoint=checkpoint
        )
        simulation.observe(interrupter, every=1)
        simulation.run(until_step=60)
        assert abs(system.box.lengths[0] / SIDE - 1) > 0.03  # so that the forces are bound again
        return [*system.gather("velocity")["velocity"].ravel(), *simulation.thermo().terms.values()]

    assert_same_however_run(comm, folder, script, [25])


def test_copies_of_the_box_keep_their_listed_pairs_exclusions_and_crossterms(comm, folder):
    system, forces = from_case(folder, with_every_family(comm), [each for each in MOLECULAR if each != CORRECTION])
    double = forces_on(hpccg.replicate(system, [2, 1, 1]), forces)[0].terms
    assert double == pytest.approx({name: 2 * each for name, each in forces_on(system, forces)[0].terms.items()})


def test_a_weight_of_0_for_charges_leaves_the_other_pair_force_alone(comm, folder):
    special = "special = { lj = [0, 0, 0.5], coulomb = [0, 0, 0] }"
    system, forces = from_case(folder, branched(comm), PAIRS["force switches"][0], special)
    apart = sum(forces_on(system.copy(), [each])[1] for each in forces)
    np.testing.assert_allclose(forces_on(system, forces)[1], apart, atol=1e-12)


@pytest.mark.serial
@pytest.mark.parametrize("name, old, new", [("lj.toml", "0.2", "0.21"), ("anchors.txt", " 1 2 3\n", " 1 2 4\n")])
def test_a_restart_notices_a_changed_file(comm, folder, name, old, new):
    save(folder / "lj.toml", LJ.replace("coefficients.", ""))
    tables = ['kind = "lj"\ncutoff = 8.0\ncoefficients = "lj.toml"', restraint(comm, folder, "none")]
    rest = '[[stage]]\nsteps = 2\ndt = 0.1\n[output]\ncheckpoint = { file = "state.h5" }'
    case = case_of(folder, branched(comm), tables, rest=rest)
    cli("run", case, "--out", folder / "out")
    save(folder / name, f"# a remark changes nothing\n{(folder / name).read_text()}")
    cli("run", case, "--out", folder / "out", "--restart")
    save(folder / name, (folder / name).read_text().replace(old, new, 1))
    assert "cannot restart: force[" in cli("run", case, "--out", folder / "out", "--restart", expect=2).err


FROM_FILE = 'kind = "lj"\ncutoff = 8.0\ncoefficients = "given"'
ANCHORED = 'kind = "position-restraint"\nfile = "given"'
REFUSED = [
    ([FROM_FILE], "\n1-1 = { epsilon = 1, sigam = 1 }", r"given, line 2: coefficients.1-1 has the unknown key 'sigam'"),
    ([FROM_FILE], "1-1 = {", "given is not a valid TOML file"),
    ([FROM_FILE], "", "given has no coefficients"),
    ([FROM_FILE.replace("given", "absent")], "", r"force\[1\].coefficients: .*absent: no such file"),
    ([ANCHORED], "1 0 0 0 1 1", "given, line 1: expected `id x y z kx ky kz`"),
    ([ANCHORED], "1 0 0 0 1 2 1 0.5", "must be equal"),
    ([ANCHORED], "999 0 0 0 1 1 1", "particle 999, which does not exist"),
    ([ANCHORED + '\nscaling = "all"'], "1 0 0 0 1 1 1", "scaling needs `cell`"),
    ([lj("partial = true")], "", "no pair potential covers the pair 1-2"),
    ([force("cosine-angle", "k = 1")], "", "no coefficients for angle type 2"),
    ([force("listed-lj", "epsilon = 0, sigma = 1"), force("listed-coulomb")], "", "for listed pair type 2"),
    ([force("listed-coulomb", "weight = 1, charge_product = 1")], "", "either a `weight` or"),
    ([lj('switch = "force"\nswitch_from = 8.0')], "", "switch_from must be less than the cutoff"),
    ([lj('switch = "force"')], "", "switch needs `switch_from`"),
    ([lj('switch = "charmm-force"\nswitch_from = 6.0', "lj-9-6")], "", "inverse even powers"),
    ([lj("tail = true"), CORRECTION], "", "makes the same correction"),
    ([CORRECTION], "", "no pair potential to correct"),
    ([force("periodic-dihedral", "k = [1, 2], n = 1, phase = 0")], "", "as many of `k` as of `n`"),
    ([force("periodic-dihedral", "k = 1, n = 1.5, phase = 0")], "", "n must be whole numbers"),
    ([force("class2-dihedral", "mbt = [1, 2]")], "", "mbt must be a list of 3 numbers"),
    ([force("cmap", "grid = [1, 2, 3]")], "", "needs N times N"),
    ([pair("mie", "cutoff = 8.0", {"1-1": "epsilon = 1, sigma = 1, n = 6, m = 6"})], "", "greater than m"),
    ([force("formula-bond", keys='energy = "r.real"')], "", "energy cannot use 'r.real'"),
    ([force("formula-bond", keys='energy = "erf(r)"')], "", "cannot use the function erf"),
    ([force("formula-angle", keys='energy = "k * r"')], "", "must be a formula of theta"),
    ([lj('name = "a, b"')], "", "name may have only letters"),
]


@pytest.mark.costly
@pytest.mark.parametrize("tables, text, message", REFUSED, ids=[message for *_, message in REFUSED])
def test_bad_input_is_refused(comm, folder, tables, text, message):
    save(folder / "given", text)
    with pytest.raises(hpccg.InputError, match=message):
        hpccg.Simulation(*from_case(folder, with_every_family(comm), tables)).thermo()


@pytest.mark.serial
@given(
    st.lists(
        st.sampled_from(
            [
                "r",
                "a",
                "2",
                "0",
                "0.5",
                "1e400",
                "+",
                "-",
                "*",
                "/",
                "^",
                "(",
                ")",
                ",",
                "<",
                "exp(",
                "log(",
                "min(",
                "where(",
                "pi",
                ".",
                "'",
                "[",
            ]
        ),
        max_size=9,
    )
)
def test_any_text_is_a_formula_or_a_clear_error(words):
    try:
        formula = TextFormula(" ".join(["r +", *words]), "r")
    except hpccg.InputError as error:
        assert "energy" in str(error) or "formula" in str(error)
    else:
        with np.errstate(all="ignore"):
            assert value_at(as_formula(formula(R, a=2.0)), np.ones(3)).shape == (3,)


@pytest.mark.serial
def test_a_text_formula_has_the_usual_precedence():
    formula = TextFormula("-r^2 + where(r < a, max(r, 1), 2^-1) / a / 2", "r")
    r = np.array([0.5, 1.5, 3.0])
    np.testing.assert_allclose(value_at(formula(R, a=2.0), r), [-0.25 + 0.25, -2.25 + 0.375, -9 + 0.125])
