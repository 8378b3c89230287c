"""A real Dask cluster on this machine."""

import subprocess
import sys
from contextlib import contextmanager

import pytest

from pyomo_ident.parallel import connect


@contextmanager
def cluster(folder):
    """A scheduler and two worker processes on loopback, with no nanny to restart them."""
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with distributed.LocalCluster(n_workers=0, scheduler_port=0, **local) as scheduler:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", scheduler.scheduler_address]
        command += ["--no-nanny", "--no-dashboard", "--nthreads=1", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0", f"--local-directory={folder}"]
        workers = [subprocess.Popen(command) for _ in range(2)]
        try:
            with connect(scheduler.scheduler_address) as client:
                client.wait_for_workers(2, timeout=90)
                yield client
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
