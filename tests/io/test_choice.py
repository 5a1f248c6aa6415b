"""The one way of choosing among candidates."""

import pytest

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choice_note, choose

QUESTION = Question("x.tsv", "the measure", "--layer", "layer")
COUNTER = Candidate("row", 0, Standing.LAST_RESORT)
COUNTS, TPM = Candidate("raw counts", 1), Candidate("tpm", 2)


def test_a_last_resort_wins_only_alone_or_by_name():
    assert choose(QUESTION, [COUNTER, TPM]) is TPM
    assert choose(QUESTION, [COUNTER]) is COUNTER
    assert choose(QUESTION, [COUNTER, TPM], given="row") is COUNTER


def test_rivals_are_refused_unless_they_agree():
    with pytest.raises(XiscanError, match="--layer 'raw counts' or --layer tpm"):
        choose(QUESTION, [COUNTER, COUNTS, TPM])
    assert choose(QUESTION, [COUNTS, TPM], outcome=bool) is COUNTS


def test_an_unknown_name_is_refused():
    with pytest.raises(XiscanError, match=r"no layer 'TPM'. Did you mean 'tpm'"):
        choose(QUESTION, [COUNTS, TPM], given="TPM")


def test_the_note_offers_the_others():
    assert "('raw counts'), give --layer" in choice_note(QUESTION, TPM, [COUNTS, TPM])
