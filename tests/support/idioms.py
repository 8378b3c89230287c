"""A random process written in a random choice of Pyomo's idioms."""

import collections
import dataclasses
import functools
import math
import types

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

CHOICES = {
    "holder": ["dict", "list", "array", "namespace", "dataclass", "class", "global", "model"],
    "rule": ["closure", "method", "partial", "object", "wrapped"],
    "parameters": ["Param", "indexed Param", "fixed Var", "free Var"],
    "gain": ["Python", "Python", "Param", "mutable Param", "fixed Var", "units"],
    "states": ["species last", "species first", "separate", "blocks", "reference"],
    "order": ["space first", "time first"],
    "rates": ["inline", "Expression", "Var", "block"],
    "form": ["plain", "reversed", "zero", "tuple"],
    "conditions": ["fix", "constraint", "in the rule"],
    "bounds": ["none", "domain", "input", "rule", "setlb"],
    "sine": ["pyomo", "math", "numpy"],
    "horizon": ["exact", "short", "long"],
    "grid": ["none"] * 7 + ["collocation", "collocation", "finite_difference"],
    "copy": ["itself"] * 4 + ["clone"],
}
NAMES = "ABCD"
Pair = collections.namedtuple("Pair", "get")


@dataclasses.dataclass
class Store:
    constants: list
    gain: object


def holder(idiom, m, constants, gain):
    """Return a function that gives the rate constants and the gain, and one that spoils them."""
    if idiom == "global":
        scope = {"CONSTANTS": constants, "GAIN": gain}
        exec("def read(): return CONSTANTS, GAIN", scope)
        return scope["read"], lambda: scope.update(GAIN=77.0)
    if idiom in ("dict", "list", "array"):
        store = {"dict": {}, "list": [0, 0], "array": np.empty(2, dtype=object)}[idiom]
        store[0], store[1] = tuple(constants), gain
        return Pair(lambda: (store[0], store[1])).get, lambda: store.__setitem__(1, 77.0)
    members = {"constants": constants, "gain": gain}
    make = {"dataclass": Store, "class": lambda **members: type("Data", (), members)}
    store = make.get(idiom, types.SimpleNamespace)(**members)
    if idiom == "model":
        m.store = store
        return lambda: (m.store.constants, m.store.gain), lambda: setattr(store, "gain", 77.0)
    return lambda: (store.constants, store.gain), lambda: setattr(store, "gain", 77.0)


class Rule:
    def __init__(self, body):
        self.body = body

    def __call__(self, block, *index):
        return self.body(*index)


class Writer:
    """Builds `model`. Its rules are methods, which reach every component through `self`."""

    def __init__(self, process, rng):
        self.process = p = process
        self.idioms = idioms = {name: str(rng.choice(each)) for name, each in CHOICES.items()}
        self.model = m = pyo.ConcreteModel()
        self.species = range(len(p.initial))
        if p.kind == "diffusion" or (p.kind == "pellet" and idioms["grid"] == "collocation"):
            idioms["grid"] = "none"
        if p.kind == "diffusion" and idioms["rates"] == "block" and idioms["form"] != "plain":
            idioms["rates"] = "Var"  # A block at every point of space and time takes long to build.
        if p.is_dynamic:
            shares = {"exact": 1, "short": 0.6 if idioms["grid"] == "none" else 1, "long": 1.3}
            m.t = ContinuousSet(bounds=(0, p.duration * shares[idioms["horizon"]]))
        if p.kind not in ("batch", "tank"):
            m.x = ContinuousSet(bounds=(0, p.length))
        # Pyomo rounds the points of its grids to 1e-6.
        if min((each.last() for each in m.component_objects(ContinuousSet)), default=0) < 0.1:
            idioms["grid"] = "none"
        self.axes = [name for name in "xt" if hasattr(m, name)]
        self.axes = self.axes[:: 1 if idioms["order"] == "space first" else -1]
        if len(self.axes) != 1 and idioms["states"] == "reference":
            idioms["states"] = "blocks"
        self.closed, self.open = (p.length, 0) if p.mirrored else (0, p.length)
        m.setting = pyo.Param(initialize=1e-3, mutable=True)
        self.read, self.spoil = holder(idioms["holder"], m, self.add_constants(), self.add_gain())
        self.add_states()
        self.add_rates()
        self.add_balances()
        self.discretise()

    @property
    def sets(self):
        return [self.model.component(name) for name in self.axes]

    def ruled(self, body):
        """Return a rule that passes its index to `body`."""
        return {
            "closure": lambda block, *index: body(*index),
            "method": Rule(body).__call__,
            "partial": functools.partial(lambda body, block, *index: body(*index), body),
            "object": Rule(body),
            "wrapped": functools.wraps(body)(lambda block, *index, call=body: call(*index)),
        }[self.idioms["rule"]]

    def add_constants(self):
        m, idiom, count = self.model, self.idioms["parameters"], len(self.process.constants)
        if idiom == "indexed Param":
            m.k = pyo.Param(range(count), initialize=1.0, mutable=True)
            constants = list(m.k.values())
        else:
            make = functools.partial(pyo.Param, mutable=True) if idiom == "Param" else pyo.Var
            constants = [make(initialize=1.0) for _ in range(count)]
            for number, constant in enumerate(constants):
                m.add_component(f"k{number}", constant)
                if idiom == "fixed Var":
                    constant.fix()
        self.parameters = [constant.name for constant in constants]
        return constants

    def add_gain(self):
        m, idiom, gain = self.model, self.idioms["gain"], self.process.gain
        if idiom == "Python":
            return gain
        if idiom == "units":
            m.gain = pyo.Param(initialize=gain / 1000, units=pyo.units.km, mutable=True)
            return pyo.units.convert(m.gain, pyo.units.m)
        if idiom == "fixed Var":
            m.gain = pyo.Var()
            m.gain.fix(gain)
        else:
            m.gain = pyo.Param(initialize=gain, mutable=idiom != "Param")
        return m.gain

    def add_states(self):
        m, layout, idiom = self.model, self.idioms["states"], self.idioms["bounds"]
        options = {
            "domain": {"within": pyo.NonNegativeReals},
            "input": {"bounds": (0, 100 * m.setting)},
            "rule": {"bounds": lambda block, *index: (0, 50 + len(index))},
        }.get(idiom, {})
        if self.idioms["gain"] == "units" and idiom != "input":
            options["units"] = pyo.units.mol
        names = list(NAMES[: len(self.species)])

        def declare(block, suffix, *sets):
            if layout != "reference":
                block.add_component(f"c{suffix}", pyo.Var(*sets, **options))
            state = block.component(f"c{suffix}")
            if idiom == "setlb":
                state.setlb(0)
            orders = {"ct": "t", "cx": "x", "cxx": "xx" * (self.process.kind != "tube")}
            for name, axes in orders.items():
                if axes and axes[0] in self.axes:
                    wrt = [m.component(axis) for axis in axes]
                    block.add_component(name + suffix, DerivativeVar(state, wrt=wrt))

        if layout == "separate":
            for name in names:
                declare(m, name, *self.sets)
        elif layout == "blocks":
            m.plant = pyo.Block()
            m.plant.species = pyo.Block(names)
            for block in m.plant.species.values():
                declare(block, "", *self.sets)
        elif layout == "reference":
            m.state = pyo.Block(
                *self.sets, rule=lambda b, _: b.add_component("c", pyo.Var(names, **options))
            )
            for name in names:
                m.add_component(f"c{name}", pyo.Reference(m.state[:].c[name]))
                declare(m, name)
        else:
            declare(
                m, "", *([*self.sets, names] if layout == "species last" else [names, *self.sets])
            )

    def at(self, name, j, *point, model=None, **coordinates):
        """Return a state or a derivative at a point, with some coordinates replaced."""
        m, layout = self.model if model is None else model, self.idioms["states"]
        given = dict(zip(self.axes, point, strict=False)) | coordinates
        index = tuple(given[axis] for axis in self.axes)
        if layout.startswith("species"):
            index = (*index, NAMES[j]) if layout == "species last" else (NAMES[j], *index)
            component = m.component(name)
        elif layout == "blocks":
            component = m.plant.species[NAMES[j]].component(name)
        else:
            component = m.component(name + NAMES[j])
        return component[index if len(index) > 1 else index[0]] if index else component

    def rate(self, number, *point):
        (constants, gain), c = self.read(), [self.at("c", j, *point) for j in self.species]
        return self.process.rate(number, c, constants[number], self.model.setting, gain)

    def add_rates(self):
        m, idiom, numbers = self.model, self.idioms["rates"], range(len(self.process.reactions))
        if idiom == "Expression":
            m.rate = pyo.Expression(numbers, *self.sets, rule=self.ruled(self.rate))
        elif idiom == "Var":
            m.rate = pyo.Var(numbers, *self.sets, initialize=0.0)
            rule = self.ruled(lambda *index: m.rate[index] == self.rate(*index))
            m.law = pyo.Constraint(numbers, *self.sets, rule=rule)
        elif idiom == "block":

            @m.Block(numbers, *self.sets)
            def reaction(block, *index):
                block.rate = pyo.Var(initialize=0.0)
                block.law = pyo.Constraint(expr=block.rate == self.rate(*index))

    def production(self, j, *point):
        m, idiom = self.model, self.idioms["rates"]
        read = {"inline": lambda i: self.rate(*i), "block": lambda i: m.reaction[i].rate}
        read = read.get(idiom, lambda index: m.rate[index])
        rates = [read((number, *point)) for number in range(len(self.process.reactions))]
        return self.process.production(j, rates)

    def sides(self, j, *point):
        p, where = self.process, dict(zip(self.axes, point, strict=True))
        left, right = 0.0, self.production(j, *point)
        if p.is_dynamic:
            sine = {"pyomo": pyo.sin, "math": math.sin, "numpy": np.sin}[self.idioms["sine"]]
            left = p.duration * self.at("ct", j, *point)
            right = right + (p.fed(where["t"] / p.duration, sine) if j == 0 else 0)
        if p.kind == "tank":
            left = self.at("c", j) - p.initial[j]
        elif p.kind == "tube":
            left = self.slope(j, *point)
        elif p.kind != "batch":
            curved = p.shape * p.length / where["x"] if p.shape else 0
            bend = p.length**2 * self.at("cxx", j, *point) + curved * self.slope(j, *point)
            right = right + bend / p.peclet + p.flow * self.slope(j, *point)
        return left, right

    def slope(self, j, *point, **coordinates):
        """Return the derivative in s."""
        return (self.open - self.closed) * self.at("cx", j, *point, **coordinates)

    def condition(self, j, *point):
        """Return the member and the value of an initial or a boundary condition, if one is here."""
        p, where = self.process, dict(zip(self.axes, point, strict=True))
        state, given = self.at("c", j, *point), p.initial[j]
        if where.get("t") == 0:
            return state, given / 2 if p.kind == "diffusion" else given
        if where.get("x") == self.closed:
            return (state, given) if p.kind == "tube" else (self.at("cx", j, *point), 0.0)
        if where.get("x") == self.open and p.kind != "tube":
            return state if p.biot == np.inf else state + self.slope(j, *point) / p.biot, given
        return None

    def balance(self, j, *point):
        if (condition := self.condition(j, *point)) is not None:
            is_here = self.idioms["conditions"] == "in the rule"
            return condition[0] == condition[1] if is_here else pyo.Constraint.Skip
        (left, right), form = self.sides(j, *point), self.idioms["form"]
        if form == "tuple":
            return left - right, 0.0
        return {"plain": left == right, "reversed": right == left}.get(form, left - right == 0)

    def add_balances(self):
        m, p = self.model, self.process
        if p.kind == "diffusion" and self.idioms["conditions"] == "fix":
            self.idioms["conditions"] = "constraint"
        m.balance = pyo.Constraint(self.species, *self.sets, rule=self.ruled(self.balance))

        def stated(*index):
            condition = self.condition(*index)
            if condition is None:
                return pyo.Constraint.Skip
            return condition[0] == condition[1]

        if self.idioms["conditions"] != "in the rule":
            m.conditions = pyo.Constraint(self.species, *self.sets, rule=self.ruled(stated))
        for index in list(m.conditions) if self.idioms["conditions"] == "fix" else ():
            member, given = self.condition(*index)
            if member.is_variable_type():
                member.fix(given, skip_validation=True)
                m.conditions[index].deactivate()
        if p.kind in ("pellet", "diffusion"):

            def weighted(*point):
                share = point[self.axes.index("x")] / p.length
                return (p.shape + 1) * share**p.shape * self.at("c", 0, *point) / p.length

            rules = [lambda m, a: weighted(a), lambda m, a, b: weighted(a, b)]
            m.mean = Integral(*self.sets, wrt=m.x, rule=rules[len(self.axes) - 1])

    def discretise(self):
        method, kind = self.idioms["grid"], self.process.kind
        options = {"nfe": 30, "ncp": 4} if method == "collocation" else {"nfe": 30}
        if method == "finite_difference" and kind == "tube" and self.process.mirrored:
            options["scheme"] = "FORWARD"
        # Only one-sided differences give Pyomo's slopes at a wall, and they reach but one wall.
        is_unfit = kind == "pellet" or (
            kind == "tube" and self.process.mirrored and "ncp" in options
        )
        if method == "none" or is_unfit:
            self.idioms["grid"] = "none"
        else:
            pyo.TransformationFactory(f"dae.{method}").apply_to(self.model, **options)

    def finished(self):
        """Return the model to pass on, and its outputs by label."""
        m = self.model.clone() if self.idioms["copy"] == "clone" else self.model
        where = {"t": slice(None), "x": self.open if self.process.kind == "tube" else self.closed}
        outputs = {NAMES[j]: self.at("c", j, model=m, **where) for j in self.species}
        return m, outputs | ({"mean": m.mean} if hasattr(m, "mean") else {})
