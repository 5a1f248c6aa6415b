import os
from pathlib import Path

import pytest

# Tests run side by side, and each would otherwise start a BLAS thread for every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# `xiscan slurm` asks Slurm for its limits. No test may reach a cluster that it did not start.
os.environ["SLURM_CONF"] = os.devnull


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data sets that is kept outside the project."""
    folder = os.environ.get("XISCAN_REFERENCE_DATA")
    if not folder:
        pytest.skip("XISCAN_REFERENCE_DATA is not set")
    return Path(folder)
