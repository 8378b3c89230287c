"""From plant data to a better operating point, on IDAES's HDA flowsheet with its recycle.

    pip install --no-deps idaes-examples
    python benchmarks/hda.py [SEEDS]

The flowsheet is built and initialised by its own notebook. The data are synthetic.
"""

import contextlib
import io
import logging
import sys
import time
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from idaes_notebooks import code_of

import pyomo_ident as pi

PROPERTIES = "fs.thermo_params"
# Each parameter, and how far its start is from the truth.
PARAMETERS = {
    "fs.R101.conversion": -0.10,
    "fs.reaction_params.reaction_hydrodealkylation.dh_rxn_ref": 0.10,
    f"{PROPERTIES}.benzene.pressure_sat_comp_coeff_A": 0.01,
    f"{PROPERTIES}.benzene.pressure_sat_comp_coeff_B": -0.01,
    f"{PROPERTIES}.toluene.pressure_sat_comp_coeff_A": -0.01,
    f"{PROPERTIES}.toluene.pressure_sat_comp_coeff_B": -0.01,
    f"{PROPERTIES}.benzene.enth_mol_form_vap_comp_ref": 0.10,
    f"{PROPERTIES}.toluene.enth_mol_form_vap_comp_ref": -0.10,
    f"{PROPERTIES}.toluene.cp_mol_liq_comp_coeff_1": 0.10,
    f"{PROPERTIES}.hydrogen.cp_mol_ig_comp_coeff_a0": -0.05,
}
INPUTS = {
    "heater": ("fs.H101.outlet.temperature[0]", 520, 620),
    "first_flash": ("fs.F101.vap_outlet.temperature[0]", 310, 335),
    "second_flash": ("fs.F102.vap_outlet.temperature[0]", 368, 379),
    "purge": ("fs.S101.split_fraction[0,purge]", 0.15, 0.3),
}
OUTPUTS = {
    "reactor": ("fs.R101.outlet.temperature[0]", 1.0),
    "heater_duty": ("fs.H101.heat_duty[0]", 200),
    "first_duty": ("fs.F101.heat_duty[0]", 200),
    "second_duty": ("fs.F102.heat_duty[0]", 50),
    "product": ("fs.F102.vap_outlet.flow_mol_phase[0,Vap]", 0.002),
    "purity": ("fs.purity", 0.003),
    "purged_benzene": ("fs.S101.purge.mole_frac_phase_comp[0,Vap,benzene]", 0.001),
    "purged_toluene": ("fs.S101.purge.mole_frac_phase_comp[0,Vap,toluene]", 0.0002),
}


def notebook() -> tuple[str, str, str]:
    """Return the code that builds the flowsheet, initialises it, and poses its optimisation."""
    root = Path(find_spec("idaes_examples").origin).parent
    code = code_of(root / "notebooks/docs/tut/core/hda_flowsheet_test.ipynb")
    marks = ["\nmanual_propagation(m,", "\nm.fs.report()", "\nm.fs.objective =", "\nresults ="]
    cuts = [0]
    for mark in marks:
        cuts.append(code.index(mark, cuts[-1]))
    return code[: cuts[1]], code[cuts[1] : cuts[2]], code[cuts[3] : cuts[4]]


def timed(action):
    started = time.process_time()
    with contextlib.redirect_stdout(io.StringIO()):
        return action(), time.process_time() - started


def problem(m, data, starts):
    parameters = [pi.Parameter(name, start=start) for name, start in starts.items()]
    outputs = {label: pi.Output(*each) for label, each in OUTPUTS.items()}
    return pi.Problem(m, data, parameters, outputs, {k: v[0] for k, v in INPUTS.items()})


def main(seeds: int) -> None:
    logging.disable(logging.WARNING)
    (build, initialise, pose), names = notebook(), {}
    timed(lambda: exec(build, names))
    m = names["m"]
    untouched = m.clone()
    print(f"Initialising: {timed(lambda: exec(initialise, names))[1]:.1f} CPU s")
    truth = pd.Series({name: pyo.value(m.find_component(name)) for name in PARAMETERS})
    starts, held = truth * (1 + pd.Series(PARAMETERS)), []
    for seed in range(seeds):
        generator = np.random.default_rng(seed)
        table = pd.DataFrame({k: generator.uniform(*v[1:], 20) for k, v in INPUTS.items()})
        table[list(OUTPUTS)] = 1.0
        exact, seconds = timed(lambda: pi.simulate(problem(m, table, truth)))  # noqa: B023
        if not seed:
            cold, more = timed(lambda: pi.simulate(problem(untouched, table, truth)))  # noqa: B023
            apart = (cold[list(OUTPUTS)] / exact[list(OUTPUTS)] - 1).abs().max().max()
            print(f"20 points: {seconds:.1f} s; uninitialised {more:.1f} s, within {apart:.0e}")
        data = exact.copy()
        for label, (_, sigma) in OUTPUTS.items():
            data[label] += generator.normal(0, sigma, len(data))
        result, seconds = timed(lambda: pi.identify(problem(m, data, starts)))  # noqa: B023
        fit = result.fit
        limits = fit.total_intervals().loc[list(fit.estimated)]
        inside = [low <= truth[name] <= high for name, (low, high) in limits.iterrows()]
        held += inside
        print(
            f"Seed {seed}: identify {seconds:.1f} s, {sum(inside)} of {len(inside)} hold the truth"
        )
    print(f"{np.mean(held):.0%} of the 95% intervals hold the truth.\n{fit.summary()}")

    timed(lambda: exec(pose, names))
    decisions = [INPUTS[k][0] for k in ("heater", "first_flash", "second_flash")]
    best, seconds = timed(lambda: pi.optimize(fit, m, [*decisions, "fs.F102.deltaP[0]"]))
    print(f"optimize: {seconds:.1f} s\n{best.summary()}")
    pyo.assert_optimal_termination(pyo.SolverFactory("ident_ipopt").solve(m))
    print(f"The optimum at the true parameters costs {pyo.value(m.fs.objective):.6g}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1)
