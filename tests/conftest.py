import os
from pathlib import Path

import pytest

# `xiscan slurm` asks Slurm for its limits. No test may reach a cluster that it did not start.
os.environ["SLURM_CONF"] = os.devnull


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data sets that is kept outside the project."""
    folder = os.environ.get("XISCAN_REFERENCE_DATA")
    if not folder:
        pytest.skip("XISCAN_REFERENCE_DATA is not set")
    return Path(folder)
