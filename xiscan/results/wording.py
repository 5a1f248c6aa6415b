"""Moved."""

from xiscan.phrases import MISSING as MISSING
from xiscan.phrases import UNTESTABLE as UNTESTABLE
from xiscan.phrases import decimals_for as decimals_for
from xiscan.phrases import fixed as fixed
from xiscan.phrases import gene_title as gene_title
from xiscan.phrases import listed as listed
from xiscan.phrases import natural_order as natural_order
from xiscan.phrases import percent as percent
from xiscan.phrases import probability as probability
from xiscan.phrases import significant as significant
from xiscan.phrases import visible as visible
