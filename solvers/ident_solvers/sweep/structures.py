"""What the compiled routines read and write. Only `Workspace` and what it alone holds changes."""

from ident_solvers.native.records import Floats, Function, Ints, Record, Vectors
from ident_solvers.sweep.sparse_lu import SparseLu

# How a trajectory ended.
SOLVED, NO_STEP, TOO_MANY_STEPS, INCONSISTENT, CHATTERS, NO_STEADY_STATE, MESH_TOO_COARSE = range(7)

# What ends an element, where it is not the number of a switch.
PLANNED = -1
"""A time that does not depend on the parameters."""
SAME_INSTANT = -2
"""Nothing: the element has no length, and only makes the variables consistent."""


class Jacobian(Record):
    """A compiled Jacobian, and where its nonzeros lie."""

    evaluate: Function
    count: int
    rows: Ints
    columns: Ints


class Equations(Record):
    """The DAE x' = f, 0 = g in y = (x, z), its switches, and the collocation scheme.

    Each function takes (y, time, shared), where `shared` is (constants, data, modes). The columns
    of `in_others` and of `switch_slopes` count through (y, constants, time).
    """

    size: int
    state_count: int
    constant_count: int
    data_count: int
    lower: Floats
    upper: Floats
    dynamics: Function
    in_variables: Jacobian
    in_others: Jacobian
    watched_count: int
    watched: Function
    """The denominators that vary with y, and the variables in them."""

    switch_count: int
    switches: Function
    """Each switching function, and then the mode that each condition asks for."""
    switch_slopes: Jacobian
    jumps: Ints
    counts: Ints
    """Whether a mode is a whole number m that holds from m to m + 1, rather than 0 or 1."""

    points: int
    abscissae: Floats
    """0, and the Radau points."""
    barycentric: Floats
    differentiation: Floats
    """For each abscissa, the weights of the stages' differences from the start in the slope."""
    entry_places: Ints
    """Where each nonzero of `in_variables` at each stage lies in the stage matrix."""


class Intervals(Record):
    """Stretches of time in which the data are smooth, one experiment's after another's.

    Time is ``origin + rate * offset``, with the offset from 0 to the length. An interval of no
    length makes z consistent, after ``x = keep * x + add`` if it has a row in those. One of
    infinite length ends at the steady state.
    """

    origins: Floats
    rates: Floats
    lengths: Floats
    longest: Floats
    """The longest element; on the way to a steady state, the time scale of the experiment."""
    data: Floats
    restarts: Ints
    """Whether the data or the states jump where the interval begins."""
    jump_rows: Ints
    keep: Floats
    add: Floats


class Trajectories(Record):
    """The initial-value problems of one sweep, and how each of them ended."""

    count: int
    first_intervals: Ints
    last_intervals: Ints
    constants: Floats
    starts: Floats
    tolerances: Floats
    sizes: Floats
    """What a variable that starts from zero is expected to reach."""
    shares: Floats
    """Under this share of its size, a variable's error is absolute rather than relative."""

    reached: Floats
    stiffness: Floats
    outcomes: Ints
    culprits: Ints
    last_times: Floats
    first_rows: Ints
    ends: Floats
    """(y, modes) at the end of each interval, from a trajectory's `first_rows`."""


class Elements(Record):
    """The elements of all trajectories, each of which has those from ``edges[n]``."""

    capacity: int
    edges: Ints
    intervals: Ints
    ends: Floats
    causes: Ints
    crossing_rates: Floats
    """For an event whose movement matters, about the rate of its switching function; or 0."""
    modes: Floats
    stages: Floats


class Workspace(Record):
    """One sweep in progress. It holds all that is needed to go on after a pause."""

    equations: Equations
    intervals: Intervals
    trajectories: Trajectories
    elements: Elements
    keeps_elements: bool
    guide: Elements
    """The mesh to follow."""
    obeys_guide: bool
    """Whether to follow it whatever the error."""
    newton_tolerance: float
    lu: SparseLu

    trajectory: int
    started: bool
    passes: int
    interval: int
    element: int
    guide_element: int
    attempts: int
    events_at_once: int
    offset: float
    proposal: float

    shared: Floats
    modes: Floats
    start: Floats
    stages: Floats
    times: Floats
    node_times: Floats
    watched: Floats
    slopes: Floats
    jacobian: Floats
    known: Floats
    """The start and the stages of the last element that was solved, to guess the next from."""
    known_length: float
    known_shift: float

    sizes: Floats
    growth: Floats
    weights: Floats
    noise: Floats
    round_off: Floats
    residual: Floats
    step: Floats
    following: Floats
    previous: Floats

    samples: Floats
    sample_times: Floats
    switch_values: Floats
    switch_slopes: Floats
    slack: Floats
    reach: Floats
    turns: int
    crossing: int
    crossing_side: float
    crossing_rate: float


class Tangents(Record):
    """Derivatives in some directions, taken `LANES` at a time: a *bundle*."""

    bundles: int
    seeds: Vectors
    """For each trajectory and bundle, the derivatives of (x at the start, constants)."""
    current: Vectors
    """For each bundle, those of (y, constants, the element's beginning)."""
    right: Vectors
    solution: Vectors
    other_entries: Floats

    output_count: int
    outputs: Jacobian
    readings: Ints
    """For each row of the trajectories' `ends`, its row of `output_entries`, or -1."""
    output_entries: Floats
    results: Vectors
    """By reading, output and bundle."""


class Adjoints(Record):
    """The multipliers of the equations, for one function of the stages."""

    gradients: Floats
    """The function's, by element, stage and variable. They are overwritten."""
    multipliers: Floats
    of_events: Floats
    of_start: Floats
    """For each trajectory, the total derivative in (y at the start, constants)."""
    of_time: float
    other_entries: Floats
    singular: bool
