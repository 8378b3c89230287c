"""Central carbon metabolism of E. coli after a glucose pulse (Chassagnole et al., 2002).

Units: mM and s. A rate law takes `p`, which has the constants as attributes, and `c`, which has
the concentrations at one time. It works on numbers as well as on Pyomo components.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

RateLaw = Callable[[Any, Any], Any]

GROWTH_RATE = 2.78e-5  # equal to the chemostat's dilution rate
FEED_GLUCOSE = 110.96
BROTH_PER_CYTOSOL = 65

# fmt: off
INITIAL = {
    "glcex": 2.0, "g6p": 3.48, "f6p": 0.6, "fdp": 0.272, "gap": 0.218, "dhap": 0.167,
    "pgp": 0.008, "pg3": 2.13, "pg2": 0.399, "pep": 2.67, "pyr": 2.67, "g1p": 0.653,
    "pg": 0.808, "ribu5p": 0.111, "xyl5p": 0.138, "rib5p": 0.398, "sed7p": 0.276, "e4p": 0.098,
}
NOMINAL = {
    "rmaxPTS": 7829.78, "KPTSa1": 3082.3, "KPTSa2": 0.01, "KPTSa3": 245.3, "nPTSg6p": 3.66,
    "KPTSg6p": 2.15,
    "rmaxPGI": 650.9878687, "KPGIeq": 0.1725, "KPGIg6p": 2.9, "KPGIf6p": 0.266,
    "KPGIf6ppginh": 0.2, "KPGIg6ppginh": 0.2,
    "rmaxPGM": 0.8398242773, "KPGMeq": 0.196, "KPGMg6p": 1.038, "KPGMg1p": 0.0136,
    "rmaxG6PDH": 1.380196955, "KG6PDHg6p": 14.4, "KG6PDHnadphg6pinh": 6.43, "KG6PDHnadp": 0.0246,
    "KG6PDHnadphnadpinh": 0.01,
    "rmaxPFK": 1840.584747, "KPFKatps": 0.123, "KPFKadpc": 4.14, "KPFKf6ps": 0.325,
    "KPFKpep": 3.26, "KPFKadpb": 3.89, "KPFKampb": 3.2, "KPFKadpa": 128.0, "KPFKampa": 19.1,
    "LPFK": 5629067.0, "nPFK": 11.1,
    "rmaxTA": 10.87164108, "KTAeq": 1.05,
    "rmaxTKa": 9.473384783, "KTKaeq": 1.2,
    "rmaxTKb": 86.55855855, "KTKbeq": 10.0,
    "rmaxMurSynth": 0.00043711,
    "rmaxALDO": 17.41464425, "kALDOeq": 0.144, "kALDOfdp": 1.75, "kALDOgap": 0.088,
    "VALDOblf": 2.0, "kALDOdhap": 0.088, "kALDOgapinh": 0.6,
    "rmaxGAPDH": 921.5942861, "KGAPDHeq": 0.63, "KGAPDHgap": 0.683, "KGAPDHpgp": 1.04e-05,
    "KGAPDHnad": 0.252, "KGAPDHnadh": 1.09,
    "rmaxTIS": 68.67474392, "kTISeq": 1.39, "kTISdhap": 2.8, "kTISgap": 0.3,
    "rmaxTrpSynth": 0.001037,
    "rmaxG3PDH": 0.01162042696, "KG3PDHdhap": 1.0,
    "rmaxPGK": 3021.773771, "KPGKeq": 1934.4, "KPGKadp": 0.185, "KPGKatp": 0.653,
    "KPGKpgp": 0.0468, "KPGKpg3": 0.473,
    "rmaxSerSynth": 0.025712107, "KSerSynthpg3": 1.0,
    "rmaxPGluMu": 89.04965407, "KPGluMueq": 0.188, "KPGluMupg3": 0.2, "KPGluMupg2": 0.369,
    "rmaxENO": 330.4476151, "KENOeq": 6.73, "KENOpg2": 0.1, "KENOpep": 0.135,
    "rmaxPK": 0.06113150238, "KPKpep": 0.31, "nPK": 4.0, "LPK": 1000.0, "KPKatp": 22.5,
    "KPKfdp": 0.19, "KPKamp": 0.2, "KPKadp": 0.26,
    "rmaxpepCxylase": 0.1070205858, "KpepCxylasefdp": 0.7, "npepCxylasefdp": 4.21,
    "KpepCxylasepep": 4.07,
    "rmaxSynth1": 0.01953897003, "KSynth1pep": 1.0,
    "rmaxSynth2": 0.07361855055, "KSynth2pyr": 1.0,
    "rmaxDAHPS": 0.1079531227, "nDAHPSe4p": 2.6, "nDAHPSpep": 2.2, "KDAHPSe4p": 0.035,
    "KDAHPSpep": 0.0053,
    "rmaxPDH": 6.059531017, "nPDH": 3.68, "KPDHpyr": 1159.0,
    "rmaxMetSynth": 0.0022627,
    "rmaxPGDH": 16.23235977, "KPGDHpg": 37.5, "KPGDHnadp": 0.0506, "KPGDHnadphinh": 0.0138,
    "KPGDHatpinh": 208.0,
    "rmaxR5PI": 4.83841193, "KR5PIeq": 4.0,
    "rmaxRu5P": 6.739029475, "KRu5Peq": 1.4,
    "rmaxRPPK": 0.01290045226, "KRPPKrib5p": 0.1,
    "rmaxG1PAT": 0.007525458026, "KG1PATfdp": 0.119, "nG1PATfdp": 1.2, "KG1PATatp": 4.42,
    "KG1PATg1p": 3.2,
}
# fmt: on


def cometabolites(t: Any) -> dict[str, Any]:
    """Return the curves that the authors fitted to the measured co-metabolites."""
    nadph_pulse = (
        0.0166 * t**1.58
        + 1.66e-4 * t**4.73
        + 1.312e-10 * t**7.89
        + 1.362e-13 * t**11
        + 1.233e-16 * t**14.2
    )
    nad_dip = (t + 7.871) / (t + 8.481) * 2.73 ** (-0.0218 * t - 0.171)
    return {
        "atp": 4.27 - 4.163 * t / (0.657 + 1.43 * t + 0.0364 * t**2),
        "adp": 0.582 + 1.73 * 2.731 ** (-0.15 * t) * (0.12 * t + 2.14e-4 * t**3),
        "amp": 0.123 + 7.25 * t / (7.25 + 1.47 * t + 0.17 * t**2) + 1.073 / (1.29 + 8.05 * t),
        "nadph": 0.062 + 0.332 * 2.718 ** (-0.464 * t) * nadph_pulse,
        "nadp": 0.159 - 0.00554 * t / (2.8 - 0.271 * t + 0.01 * t**2) + 0.182 / (4.82 + 0.526 * t),
        "nadh": 0.0934 + 0.00111 * 2.371 ** (-0.123 * t) * (0.844 * t + 0.104 * t**3),
        "nad": 1.314 + 1.314 * 2.73 ** (-0.0435 * t - 0.342) - nad_dip,
    }


def saturation(x: Any, half: Any) -> Any:
    return x / (half + x)


def reversible(substrate: Any, product: Any, equilibrium: Any, ks: Any, kp: Any) -> Any:
    """Reversible Michaelis-Menten kinetics, as a fraction of the largest forward rate."""
    return (substrate - product / equilibrium) / (ks * (1 + product / kp) + substrate)


def phosphotransferase(p: Any, c: Any) -> Any:
    ratio = c.pep / c.pyr
    binding = p.KPTSa1 + p.KPTSa2 * ratio + p.KPTSa3 * c.glcex + c.glcex * ratio
    return p.rmaxPTS * c.glcex * ratio / (binding * (1 + c.g6p**p.nPTSg6p / p.KPTSg6p))


def glucose_isomerase(p: Any, c: Any) -> Any:
    inhibition = c.f6p / (p.KPGIf6p * (1 + c.pg / p.KPGIf6ppginh)) + c.pg / p.KPGIg6ppginh
    return p.rmaxPGI * (c.g6p - c.f6p / p.KPGIeq) / (p.KPGIg6p * (1 + inhibition) + c.g6p)


def phosphofructokinase(p: Any, c: Any) -> Any:
    inhibition = 1 + c.pep / p.KPFKpep + c.adp / p.KPFKadpb + c.amp / p.KPFKampb
    activation = 1 + c.adp / p.KPFKadpa + c.amp / p.KPFKampa
    half = p.KPFKf6ps * inhibition / activation
    atp = saturation(c.atp, p.KPFKatps * (1 + c.adp / p.KPFKadpc))
    return p.rmaxPFK * atp * saturation(c.f6p, half) / (1 + p.LPFK / (1 + c.f6p / half) ** p.nPFK)


def aldolase(p: Any, c: Any) -> Any:
    products = p.kALDOgap * c.dhap + p.kALDOdhap * c.gap + c.gap * c.dhap
    binding = p.kALDOfdp + c.fdp * (1 + c.gap / p.kALDOgapinh) + products / (p.kALDOeq * p.VALDOblf)
    return p.rmaxALDO * (c.fdp - c.gap * c.dhap / p.kALDOeq) / binding


def gap_dehydrogenase(p: Any, c: Any) -> Any:
    sugar = p.KGAPDHgap * (1 + c.pgp / p.KGAPDHpgp) + c.gap
    cofactor = p.KGAPDHnad * (1 + c.nadh / p.KGAPDHnadh) + c.nad
    return p.rmaxGAPDH * (c.gap * c.nad - c.pgp * c.nadh / p.KGAPDHeq) / (sugar * cofactor)


def phosphoglycerate_kinase(p: Any, c: Any) -> Any:
    sugar = p.KPGKpgp * (1 + c.pg3 / p.KPGKpg3) + c.pgp
    cofactor = p.KPGKadp * (1 + c.atp / p.KPGKatp) + c.adp
    return p.rmaxPGK * (c.adp * c.pgp - c.atp * c.pg3 / p.KPGKeq) / (sugar * cofactor)


def pyruvate_kinase(p: Any, c: Any) -> Any:
    effectors = (1 + c.atp / p.KPKatp) / (1 + c.fdp / p.KPKfdp + c.amp / p.KPKamp)
    tense = p.LPK * (effectors / (1 + c.pep / p.KPKpep)) ** p.nPK
    return p.rmaxPK * saturation(c.pep, p.KPKpep) * saturation(c.adp, p.KPKadp) / (1 + tense)


def pep_carboxylase(p: Any, c: Any) -> Any:
    activation = 1 + (c.fdp / p.KpepCxylasefdp) ** p.npepCxylasefdp
    return p.rmaxpepCxylase * saturation(c.pep, p.KpepCxylasepep) * activation


def g6p_dehydrogenase(p: Any, c: Any) -> Any:
    cofactor = saturation(c.nadp, p.KG6PDHnadp * (1 + c.nadph / p.KG6PDHnadphnadpinh))
    inhibition = 1 + c.nadph / p.KG6PDHnadphg6pinh
    return p.rmaxG6PDH * saturation(c.g6p, p.KG6PDHg6p) * cofactor / inhibition


def gluconate_dehydrogenase(p: Any, c: Any) -> Any:
    half = p.KPGDHnadp * (1 + c.nadph / p.KPGDHnadphinh) * (1 + c.atp / p.KPGDHatpinh)
    return p.rmaxPGDH * saturation(c.pg, p.KPGDHpg) * saturation(c.nadp, half)


def dahp_synthase(p: Any, c: Any) -> Any:
    e4p = saturation(c.e4p**p.nDAHPSe4p, p.KDAHPSe4p)
    return p.rmaxDAHPS * e4p * saturation(c.pep**p.nDAHPSpep, p.KDAHPSpep)


def adenylyltransferase(p: Any, c: Any) -> Any:
    activation = 1 + (c.fdp / p.KG1PATfdp) ** p.nG1PATfdp
    substrates = saturation(c.g1p, p.KG1PATg1p) * saturation(c.atp, p.KG1PATatp)
    return p.rmaxG1PAT * substrates * activation


# Each reaction's stoichiometry and rate law.
REACTIONS: dict[str, tuple[dict[str, int], RateLaw]] = {
    # Uptake and glycolysis
    "PTS": (
        {
            "glcex": -1,
            "pep": -BROTH_PER_CYTOSOL,
            "g6p": BROTH_PER_CYTOSOL,
            "pyr": BROTH_PER_CYTOSOL,
        },
        phosphotransferase,
    ),
    "PGI": ({"g6p": -1, "f6p": 1}, glucose_isomerase),
    "PFK": ({"f6p": -1, "fdp": 1}, phosphofructokinase),
    "ALDO": ({"fdp": -1, "dhap": 1, "gap": 1}, aldolase),
    "TIS": (
        {"dhap": -1, "gap": 1},
        lambda p, c: p.rmaxTIS * reversible(c.dhap, c.gap, p.kTISeq, p.kTISdhap, p.kTISgap),
    ),
    "GAPDH": ({"gap": -1, "pgp": 1}, gap_dehydrogenase),
    "PGK": ({"pgp": -1, "pg3": 1}, phosphoglycerate_kinase),
    "PGluMu": (
        {"pg3": -1, "pg2": 1},
        lambda p, c: (
            p.rmaxPGluMu * reversible(c.pg3, c.pg2, p.KPGluMueq, p.KPGluMupg3, p.KPGluMupg2)
        ),
    ),
    "ENO": (
        {"pg2": -1, "pep": 1},
        lambda p, c: p.rmaxENO * reversible(c.pg2, c.pep, p.KENOeq, p.KENOpg2, p.KENOpep),
    ),
    "PK": ({"pep": -1, "pyr": 1}, pyruvate_kinase),
    # Pentose phosphate pathway
    "G6PDH": ({"g6p": -1, "pg": 1}, g6p_dehydrogenase),
    "PGDH": ({"pg": -1, "ribu5p": 1}, gluconate_dehydrogenase),
    "R5PI": (
        {"ribu5p": -1, "rib5p": 1},
        lambda p, c: p.rmaxR5PI * (c.ribu5p - c.rib5p / p.KR5PIeq),
    ),
    "Ru5P": (
        {"ribu5p": -1, "xyl5p": 1},
        lambda p, c: p.rmaxRu5P * (c.ribu5p - c.xyl5p / p.KRu5Peq),
    ),
    "TKa": (
        {"rib5p": -1, "xyl5p": -1, "gap": 1, "sed7p": 1},
        lambda p, c: p.rmaxTKa * (c.rib5p * c.xyl5p - c.sed7p * c.gap / p.KTKaeq),
    ),
    "TKb": (
        {"e4p": -1, "xyl5p": -1, "gap": 1, "f6p": 1},
        lambda p, c: p.rmaxTKb * (c.xyl5p * c.e4p - c.f6p * c.gap / p.KTKbeq),
    ),
    "TA": (
        {"gap": -1, "sed7p": -1, "f6p": 1, "e4p": 1},
        lambda p, c: p.rmaxTA * (c.gap * c.sed7p - c.e4p * c.f6p / p.KTAeq),
    ),
    # Storage, and exchange with the rest of the cell
    "PGM": (
        {"g6p": -1, "g1p": 1},
        lambda p, c: p.rmaxPGM * reversible(c.g6p, c.g1p, p.KPGMeq, p.KPGMg6p, p.KPGMg1p),
    ),
    "G1PAT": ({"g1p": -1}, adenylyltransferase),
    "PDH": ({"pyr": -1}, lambda p, c: p.rmaxPDH * saturation(c.pyr**p.nPDH, p.KPDHpyr)),
    "pepCxylase": ({"pep": -1}, pep_carboxylase),
    "DAHPS": ({"e4p": -1, "pep": -1}, dahp_synthase),
    "G3PDH": ({"dhap": -1}, lambda p, c: p.rmaxG3PDH * saturation(c.dhap, p.KG3PDHdhap)),
    "RPPK": ({"rib5p": -1}, lambda p, c: p.rmaxRPPK * saturation(c.rib5p, p.KRPPKrib5p)),
    "SerSynth": ({"pg3": -1}, lambda p, c: p.rmaxSerSynth * saturation(c.pg3, p.KSerSynthpg3)),
    "Synth1": ({"pep": -1}, lambda p, c: p.rmaxSynth1 * saturation(c.pep, p.KSynth1pep)),
    "Synth2": ({"pyr": -1}, lambda p, c: p.rmaxSynth2 * saturation(c.pyr, p.KSynth2pyr)),
    "MurSynth": ({"f6p": -2}, lambda p, c: p.rmaxMurSynth),
    "TrpSynth": ({"pyr": 1, "gap": 1}, lambda p, c: p.rmaxTrpSynth),
    "MetSynth": ({"pyr": 1}, lambda p, c: p.rmaxMetSynth),
}


def build() -> pyo.ConcreteModel:
    """Return the network: `c[t, species]`, `rate[t, reaction]` and one Param per constant."""
    m = pyo.ConcreteModel(name="E. coli central carbon metabolism")
    m.t = ContinuousSet(bounds=(0, 301))
    m.species = pyo.Set(initialize=list(INITIAL))
    m.cometabolites = pyo.Set(initialize=list(cometabolites(0)))
    m.reactions = pyo.Set(initialize=list(REACTIONS))
    for name, value in NOMINAL.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))

    m.c = pyo.Var(m.t, m.species, bounds=(0, None), initialize=lambda m, t, s: INITIAL[s])
    m.dc = DerivativeVar(m.c, wrt=m.t)
    m.c[0, :].fix()
    m.co = pyo.Expression(m.t, m.cometabolites, rule=lambda m, t, s: cometabolites(t)[s])

    @m.Expression(m.t, m.reactions)
    def rate(m: pyo.ConcreteModel, t: float, reaction: str) -> Any:
        pools = {s: m.c[t, s] for s in m.species} | {s: m.co[t, s] for s in m.cometabolites}
        _, law = REACTIONS[reaction]
        return law(m, SimpleNamespace(**pools))

    @m.Constraint(m.t, m.species)
    def balance(m: pyo.ConcreteModel, t: float, s: str) -> Any:
        made = sum(nu[s] * m.rate[t, r] for r, (nu, _) in REACTIONS.items() if s in nu)
        feed = FEED_GLUCOSE if s == "glcex" else 0
        return m.dc[t, s] == made + GROWTH_RATE * (feed - m.c[t, s])

    return m
