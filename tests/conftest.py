import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def reference_data():
    """The folder of public data sets that is kept outside the project."""
    folder = os.environ.get("XISCAN_REFERENCE_DATA")
    if not folder:
        pytest.skip("XISCAN_REFERENCE_DATA is not set")
    return Path(folder)
