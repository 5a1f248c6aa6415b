import pytest

from tests.engine.helpers import write_study
from xiscan.engine import plan
from xiscan.scoring.scorer import Scorer


@pytest.fixture
def study(tmp_path):
    return write_study(tmp_path / "study")


@pytest.fixture
def small_parts(monkeypatch):
    """Five genes a part, so that the small study has twelve."""
    monkeypatch.setattr(plan, "MAX_PART_GENES", 5)


@pytest.fixture
def scored(monkeypatch):
    """The ids of the study's genes, as this process scores them."""
    seen = []
    score = Scorer.score

    def spy(self, block, gene_ids):
        seen.extend(gene for gene in gene_ids if gene.startswith("G"))
        return score(self, block, gene_ids)

    monkeypatch.setattr(Scorer, "score", spy)
    return seen
