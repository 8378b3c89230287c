import os
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def reference_data():
    """The folder of outside data sets, which the project may not ship."""
    folder = Path(os.environ.get("PYOMO_IDENT_REFERENCE_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no reference data: set PYOMO_IDENT_REFERENCE_DATA to its folder")
    return folder
