"""The one place for repeated work: in this process, in several, or on a cluster."""

from pyomo_ident.parallel.engines import connect
from pyomo_ident.parallel.seeds import resolve_seed, spawn_seeds
from pyomo_ident.parallel.tasks import run_tasks, worker_count
from pyomo_ident.parallel.worker import Outcome

__all__ = ["Outcome", "connect", "resolve_seed", "run_tasks", "spawn_seeds", "worker_count"]
