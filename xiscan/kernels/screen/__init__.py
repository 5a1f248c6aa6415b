"""Every gene against many labels: `filters` pass over most pairs, and `pairs` measures the rest."""
