"""A problem means what its model meant when it was made, however the rules reach their parts."""

import abc
import collections
import dataclasses
import functools
import pickle
import sys
import threading
import types

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.core.base.block import BlockData
from pyomo.core.expr.numeric_expr import ProductExpression, UnaryFunctionExpression
from pyomo.core.expr.numvalue import NumericValue

import pyomo_ident as pi
from support.dynamics import close, simulated
from support.models import add_balances, ode

TIMES = np.array([0.5, 2, 6])
SCALE = 1.0


def decay():
    return ode(None, {"x": 1.0}, {"k": 0.5})


def balance(m, rate):
    """Add x' = -rate() x, by a rule that takes nothing but x from its own block."""
    m.balance = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == -rate() * b.x[t])
    return m


def problem_of(m, mesh=None):
    data = pd.DataFrame({"time": TIMES, "x": 1.0})
    return pi.Problem(m, data, ["k"], {"x": "x"}, time="time", mesh=mesh)


def assert_decays(problem, factor=1.0):
    found = pi.simulate(problem, {"k": 0.2})["x"].to_numpy()
    assert found == close(np.exp(-0.2 * factor * TIMES))


@dataclasses.dataclass(frozen=True, slots=True)
class Frozen:
    k: object


class Law(abc.ABC):
    def __init__(self, k):
        self._k, self.lock = k, threading.Lock()

    @abc.abstractmethod
    def rate(self): ...

    @property
    def k(self):
        return self._k


class FirstOrder(Law):
    order = 1.0

    def __init__(self, k):
        super().__init__(k)

    def rate(self):
        return super().k * self.order * SCALE

    def __call__(self, b, t):
        return b.dx[t] == -self.rate() * b.x[t]


def in_array(k):
    array = np.empty((1, 1), dtype=object)
    array[0, 0] = k
    return array


HOLDERS = {
    "namespace": (lambda k: types.SimpleNamespace(k=k), lambda h: h.k),
    "dataclass": (Frozen, lambda h: h.k),
    "namedtuple": (collections.namedtuple("Pair", "k").__call__, lambda h: h.k),
    "array": (in_array, lambda h: h[0, 0]),
    "series": (lambda k: pd.Series(in_array(k)[0]), lambda h: h.iloc[0]),
    "deque": (lambda k: collections.deque([(k,)]), lambda h: h[0][0]),
    "defaultdict": (lambda k: collections.defaultdict(list, a=[k]), lambda h: h["a"][0]),
    "chain": (lambda k: collections.ChainMap({"k": k}), lambda h: h["k"]),
    "component map": (lambda k: pyo.ComponentMap([(k, 2 * k)]), lambda h: sum(h.values()) / 2),
    "method": (lambda k: FirstOrder(k).rate, lambda h: h()),
    "partial": (lambda k: functools.partial(lambda a, b: a * b, b=k), lambda h: h(1)),
    "cache": (lambda k: functools.cache(lambda: k), lambda h: h()),
    "class": (lambda k: type("Constants", (), {"k": [k]}), lambda h: h.k[0]),
    "reference": (lambda k: pyo.Reference(k), lambda h: h[None]),
}


@pytest.mark.parametrize("name", HOLDERS)
def test_rule_reaches_our_copy_through_anything(name):
    m, (hold, read) = decay(), HOLDERS[name]
    holder = hold(m.k)
    assert_decays(problem_of(balance(m, lambda: read(holder))))
    assert len(m.x) == 2


@pytest.mark.parametrize("bind", [lambda law: law, lambda law: functools.partial(law.__call__)])
def test_object_as_a_rule_with_a_lock_and_later_changes(mesh, bind, monkeypatch):
    m = decay()
    law = FirstOrder(m.k)
    m.balance = pyo.Constraint(m.t, rule=bind(law))
    problem = problem_of(m, mesh)
    monkeypatch.setattr(FirstOrder, "order", 3.0)
    monkeypatch.setitem(globals(), "SCALE", 5.0)
    law._k = 7.0
    assert_decays(problem)


def test_later_changes_to_python_state_change_nothing(mesh, monkeypatch):
    m, number, table, frame = decay(), 2.0, np.ones(2), pd.DataFrame({"a": [1.0]})
    settings = types.ModuleType("plant_settings")
    settings.gain = 1.5
    monkeypatch.setitem(sys.modules, "plant_settings", settings)
    m.helper = lambda: number * table[1] * frame.a[0] * settings.gain
    rule = pyo.simple_constraint_rule(lambda b, t: b.dx[t] == -b.helper() * m.k * m.x[t])
    m.balance = pyo.Constraint(m.t, rule=rule)
    problem = problem_of(m, mesh)
    number, table[1], frame.loc[0, "a"], settings.gain = 9.0, 9.0, 9.0, 9.0
    assert_decays(problem, 3.0)


def test_param_of_another_model_keeps_its_value():
    m, shared = decay(), pyo.ConcreteModel()
    shared.gain = pyo.Param(initialize=2.0, mutable=True)
    problem = problem_of(balance(m, lambda: m.k * shared.gain))
    shared.gain = 9.0
    assert_decays(problem, 2.0)


def test_users_own_clone_whose_rules_name_the_original(mesh):
    m = decay()
    assert_decays(problem_of(balance(m, lambda: m.k).clone(), mesh))
    assert len(m.x) == 2


def test_problem_survives_plain_pickle():
    m = decay()
    assert_decays(pickle.loads(pickle.dumps(problem_of(balance(m, lambda: SCALE * m.k)))))


def stale_number(m):
    gain = [2.0]
    balance(m, lambda: gain[0] * m.k)
    gain[0] = 2.001


def stale_only_early(m):
    gain = 2.0
    add_balances(m, lambda m, t: [-(gain if t < 1 else 3) * m.k * m.x[t]], ["x"])
    gain = 4.0


def stale_in_a_block(m):
    gain = 1.0
    m.law = pyo.Block(m.t, rule=lambda b, t: setattr(b, "rate", pyo.Expression(expr=gain * m.k)))
    add_balances(m, lambda m, t: [-m.law[t].rate * m.x[t]], ["x"])
    gain = 4.0


def stale_in_a_param(m):
    gain = 1.0
    m.gain = pyo.Param(m.t, initialize=lambda m, t: gain * (0 < t < 10) + gain)
    balance(m, lambda: m.k)
    gain = 4.0


def edited_expression(m):
    m.rate = pyo.Expression(m.t, rule=lambda m, t: m.k * m.x[t])
    add_balances(m, lambda m, t: [-m.rate[t]], ["x"])
    for t in m.t:
        m.rate[t] = m.k * m.x[t] ** 2


def counts_points(m):
    balance(m, lambda: m.k * len(m.t))


@pytest.mark.parametrize(
    "spoil",
    [
        stale_number,
        stale_only_early,
        stale_in_a_block,
        stale_in_a_param,
        edited_expression,
        counts_points,
    ],
)
def test_rule_that_disagrees_with_the_model_is_refused(spoil):
    spoil(m := decay())
    with pytest.raises(pi.ModelError, match=r"The rule of \S+ no longer gives"):
        pi.simulate(problem_of(m))


def test_discretised_model_is_taken_as_it_stands_whatever_its_rules_say():
    m, gain = decay(), 2.0
    balance(m, lambda: gain * m.k)
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=20, ncp=4)
    gain = 9.0
    with pytest.warns(pi.IdentWarning, match="could not be checked"):
        assert_decays(problem_of(m), 2.0)


def test_scaled_and_replaced_members_are_understood():
    m = decay()
    balance(m, lambda: m.k)
    m.x[0].unfix()
    m.balance[0].set_value(m.x[0] == 1)
    m.balance[10].set_value(1e3 * m.dx[10] + 1e3 * m.k * m.x[10] == 0)
    assert_decays(problem_of(m))


@pytest.mark.parametrize("remove", [lambda c, i: c[i].deactivate(), lambda c, i: c.__delitem__(i)])
def test_law_that_is_switched_off_at_every_time_stays_off(mesh, remove):
    m = decay()
    m.law = pyo.Constraint(m.t, [1, 2], rule=lambda m, t, n: m.dx[t] == -n * m.k * m.x[t])
    for t in m.t:
        remove(m.law, (t, 1))
    assert_decays(problem_of(m, mesh), 2.0)


@pytest.mark.parametrize("end", [lambda t: t.last(), lambda t: t.bounds()[1], lambda t: t.at(-1)])
def test_end_of_time_stays_where_the_user_put_it(mesh, end):
    m = ode(lambda m, t: [-m.k * m.x[t] * t / end(m.t)], {"x": 1.0}, {"k": 0.5}, end=4)
    assert simulated(m, mesh=mesh, times=TIMES) == close(np.exp(-(TIMES**2) / 16))


class Surrogate(BlockData, pyo.Block):
    def __init__(self):
        BlockData.__init__(self, component=self)
        pyo.Block.__init__(self, ctype=Surrogate)
        self._data[None] = self


def test_component_of_an_unknown_type_is_refused_unless_inactive():
    m = decay()
    balance(m, lambda: m.k).network = Surrogate()
    with pytest.raises(pi.ModelError, match="network is of type Surrogate"):
        pi.simulate(problem_of(m))
    m.network.deactivate()
    assert_decays(problem_of(m))


class Harmonic(ProductExpression):
    def _apply_operation(self, result):
        return 2 / (1 / result[0] + 1 / result[1])


class Sensor(NumericValue):
    def __call__(self, exception=True):
        return 1.0

    def is_potentially_variable(self):
        return False


@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("Harmonic", lambda k: Harmonic((k, k))),
        ("Sensor", lambda k: ProductExpression((k, Sensor()))),
        ("function exp", lambda k: UnaryFunctionExpression((k,), "exp", lambda x: 2**x)),
    ],
)
def test_expression_of_an_unknown_type_is_refused(name, formula):
    m = decay()
    with pytest.raises(pi.ModelError, match=name):
        pi.simulate(problem_of(balance(m, lambda: formula(m.k))))
