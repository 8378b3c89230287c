import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent

# With several test processes, BLAS threads only compete for the cores.
os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of outside data sets, which the project may not ship."""
    folder = Path(os.environ.get("PYOMO_IDENT_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no reference data: set PYOMO_IDENT_REFERENCE_DATA to its folder")
    return folder
