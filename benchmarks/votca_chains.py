"""Two whole jobs beside LAMMPS chained with VOTCA, on liquid argon and one core, from start to exit.

One runs the atoms and matches their forces. The other inverts their RDF, for the same iterations, steps and update.
"""

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

import force_matching as argon
import numpy as np
from launching import add_lammps_option, ask_worker, lammps_output, machine, output_of, print_heading, print_row, timed

import hpccg

TEMPERATURE, DT, FRAMES, EVERY, ITERATIONS, STEPS = 150.0, 10.0, 100, 100, 5, 5000
FORCES = [hpccg.LennardJones({"1-1": {"epsilon": argon.EPSILON, "sigma": argon.SIGMA}}, cutoff=argon.CUTOFF)]
SCRIPT = (
    "units real\natom_style atomic\nread_data start.data\n{}\nneighbor 1.2 bin\nneigh_modify every 1 delay 0\n"
    f"timestep {DT}\nfix 1 all nve\nfix 2 all langevin {TEMPERATURE} {TEMPERATURE} 1000 1\n"
    f"dump 1 all custom {EVERY} run.dump id type x y z {{}}\ndump_modify 1 sort id\nrun {{}}\n"
)
INVERSE = f"""<cg><nbsearch>grid</nbsearch><non-bonded><name>A-A</name><type1>*</type1><type2>*</type2>
<min>0.005</min><max>0.995</max><step>0.01</step><inverse><target>A-A.dist.tgt</target>
<lammps><table>A-A.table</table><scale>10</scale><y_scale>0.239006</y_scale><table_begin>0.1</table_begin>
<table_end>1.0</table_end><table_bins>0.001</table_bins></lammps></inverse></non-bonded>
<inverse><kBT>{0.0083144626 * TEMPERATURE}</kBT><program>lammps</program><method>ibi</method>
<lammps><command>{{}}</command><opts>-sf opt -in in.lammps</opts><script>in.lammps</script><traj>run.dump</traj>
<topol>topol.xml</topol><first_frame>{STEPS // EVERY // 5}</first_frame></lammps>
<filelist>in.lammps start.data topol.xml</filelist><iterations_max>{ITERATIONS}</iterations_max></inverse></cg>"""


def simulation_in(folder: Path) -> hpccg.Simulation:
    system = hpccg.read(folder / "start.data", units="real")
    return hpccg.Simulation(system, FORCES, dt=DT, thermostat=hpccg.Langevin(TEMPERATURE, 1000.0))


def prepare(folder: Path) -> None:
    argon.prepare(folder, 1)
    system = hpccg.read(folder / "run.dump", units="real")
    system.set_masses({"1": 39.95})
    system.draw_velocities(TEMPERATURE)
    hpccg.write(system, folder / "start.data")
    simulation = simulation_in(folder)
    rdf = simulation.observe(hpccg.RDF(argon.CUTOFF, 100), 20)
    simulation.run(5000)
    rows = zip(rdf.r / 10, rdf.result()[0], strict=True)
    (folder / "A-A.dist.tgt").write_text("".join(f"{r:.6g} {g:.6g} i\n" for r, g in rows))


def match(folder: Path) -> None:
    simulation = simulation_in(folder)
    fit = simulation.observe(hpccg.ForceMatching(argon.CUTOFF, argon.SPACING, start=argon.START), EVERY)
    simulation.run((FRAMES - 1) * EVERY)
    argon.require_argon("hpccg", fit.solve(TEMPERATURE).pairs["1", "1"](argon.CHECKED)[1])


def invert(folder: Path) -> float:
    targets = {"pairs": {"1-1": hpccg.read_distribution(folder / "A-A.dist.tgt", "nm")}}
    fit = hpccg.BoltzmannInversion(
        targets=targets, iterations=ITERATIONS, steps=STEPS, tolerance=1e-6, update="plain", dt=DT
    )
    options = {"temperature": TEMPERATURE, "check": hpccg.Check(0), "out": folder / "ours", "overwrite": True}
    report = hpccg.coarse_grain(simulation_in(folder), hpccg.IdentityMapping(), fit, **options).report
    return max(report["fit"]["iterations"][-1]["errors"].values())


def match_in_a_chain(folder: Path, lammps: Path) -> None:
    pair = f"pair_style lj/cut {argon.CUTOFF}\npair_coeff 1 1 {argon.EPSILON} {argon.SIGMA}"
    lammps_output(lammps, 1, SCRIPT.format(pair, "fx fy fz", (FRAMES - 1) * EVERY), folder)
    argon.time_votca(folder, FRAMES, 1)


def invert_in_a_chain(folder: Path, lammps: Path) -> float:
    pair = "pair_style table spline 1000\npair_coeff 1 1 A-A.table VOTCA"
    (folder / "in.lammps").write_text(SCRIPT.format(pair, "", STEPS))
    (folder / "inverse.xml").write_text(INVERSE.format(lammps.absolute()))
    output_of("csg_inverse", "--options", "inverse.xml", cwd=folder)
    last = folder / f"step_{ITERATIONS:03}"
    found, wanted = (np.loadtxt(last / f"A-A.dist.{kind}", usecols=1) for kind in ("new", "tgt"))
    return np.abs(found - wanted).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_lammps_option(parser)
    lammps = parser.parse_args().lammps
    if not shutil.which("csg_inverse"):
        print("VOTCA is not installed, so it is not timed.")
        return
    print(machine())
    print_heading("job", "hpccg, s", "LAMMPS and VOTCA, s", "ratio", "last errors of the RDF")
    with tempfile.TemporaryDirectory() as name:
        ask_worker(1, __file__, "prepare", name)
        for job, chain in (("match", match_in_a_chain), ("invert", invert_in_a_chain)):
            ask_worker(1, __file__, job, name)  # fills the cache of compiled code
            (ours, error), (theirs, their_error) = (
                timed(ask_worker, 1, __file__, job, name),
                timed(chain, Path(name), lammps),
            )
            if error and error > 2 * their_error:
                sys.exit(f"the RDF is off by {error:.2g}, and VOTCA's by {their_error:.2g}")
            print_row(job, ours, theirs, theirs / ours, f"{error:.2g}, {their_error:.2g}" if error else "")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        print(json.dumps({"prepare": prepare, "match": match, "invert": invert}[sys.argv[2]](Path(sys.argv[3]))))
    else:
        main()
