"""The steps between a block of genes and its per-gene numbers."""
