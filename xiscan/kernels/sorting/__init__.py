"""From a block of values to each gene's sorted groups of equal values."""
