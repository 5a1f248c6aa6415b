"""Moved."""

from xiscan.kernels.nulls.mantel import LabelCache as LabelCache
from xiscan.kernels.nulls.mantel import is_new as is_new
from xiscan.kernels.nulls.mantel import new_label_cache as new_label_cache
from xiscan.kernels.nulls.mantel import store_side as store_side
from xiscan.kernels.nulls.mantel import stored_multipliers as stored_multipliers
