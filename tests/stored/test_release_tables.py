"""A scan gives the tables that release 0.1.0 gave."""

from pathlib import Path

import pytest

from tests.engine.helpers import run
from tests.stored.spread import OPTIONS, SAMPLES, write_study

STORED = Path(__file__).parent / "tables-0.1.0"


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("size", SAMPLES)
def test_the_table_is_the_releases(tmp_path, size, options):
    table = run(*write_study(tmp_path, SAMPLES[size]), *OPTIONS[options].split()).stdout_bytes
    assert table == (STORED / f"{size}-{options}.tsv").read_bytes()
