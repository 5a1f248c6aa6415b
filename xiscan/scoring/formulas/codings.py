"""Moved."""

from xiscan.scoring.formulas.one_gene import MOST_ENUMERATED as MOST_ENUMERATED
from xiscan.scoring.formulas.one_gene import chatterjee_over_codings as chatterjee_over_codings
