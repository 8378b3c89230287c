"""IDAES's saponification of ethyl acetate in stirred tanks, and the same balances in SciPy."""

import numpy as np
import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.examples.saponification_reactions import (
    SaponificationReactionParameterBlock,
)
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR
from pyomo.network import Arc
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

FEED = {"H2O": 55388.0, "NaOH": 100.0, "EthylAcetate": 100.0, "SodiumAcetate": 0.0, "Ethanol": 0.0}
ARRHENIUS, ENERGY = 3.132e6, 43000.0
PARAMETERS = ["fs.reactions.arrhenius", "fs.reactions.energy_activation"]


def flowsheet(volumes=(1.5e-3, 1e-3), end=None):
    """Tanks in series, joined by Arcs that are not expanded. With `end` it is dynamic."""
    m = pyo.ConcreteModel()
    time = {} if end is None else {"time_set": [0, end], "time_units": pyo.units.s}
    fs = m.fs = FlowsheetBlock(dynamic=end is not None, **time)
    fs.properties = SaponificationParameterBlock()
    fs.reactions = SaponificationReactionParameterBlock(property_package=fs.properties)
    tanks = []
    for number, volume in enumerate(volumes, 1):
        tank = CSTR(
            property_package=fs.properties,
            reaction_package=fs.reactions,
            has_heat_of_reaction=True,
        )
        fs.add_component(f"tank{number}", tank)
        tank.volume.fix(volume)
        if tanks:
            fs.add_component(f"pipe{number}", Arc(source=tanks[-1].outlet, destination=tank.inlet))
        tanks.append(tank)
    inlet = tanks[0].inlet
    inlet.flow_vol.fix(1e-3)
    inlet.temperature.fix(303.15)
    inlet.pressure.fix(101325.0)
    for name, concentration in FEED.items():
        inlet.conc_mol_comp[:, name].fix(concentration)
    return m


def rate(base, kelvin):
    """The reaction's rate, where both reactants are at the concentration `base`."""
    return ARRHENIUS * np.exp(-ENERGY / (8.314462618 * kelvin)) * base**2


def slopes(state, feed, flow, volume):
    """The derivatives of a tank's NaOH and temperature."""
    reacted = rate(*state)
    return (feed - state) * flow / volume + reacted * np.array([-1, 49000 / (55388 * 75.327)])


def steady_outlet(kelvin, flow, volumes=(1.5e-3, 1e-3)):
    """The NaOH and the temperature that leave the last tank."""
    state = np.array([FEED["NaOH"], kelvin])
    for volume in volumes:
        state = fsolve(slopes, state, (state, flow, volume), xtol=1e-12)
    return state


def start_up(table, volume, kelvin):
    """The same over time, for one tank that starts with water. Each row's inputs are held."""
    states = [np.array([0.0, kelvin])]
    for row, end in zip(table.itertuples(), table.time[1:], strict=False):
        held = (np.array([FEED["NaOH"], row.feed]), row.flow, volume)
        run = solve_ivp(
            lambda _, y, *held: slopes(y, *held),
            (row.time, end),
            states[-1],
            args=held,
            rtol=1e-10,
            atol=1e-10,
        )
        states.append(run.y[:, -1])
    return np.array(states)
