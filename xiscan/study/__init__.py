"""Between reading and scoring: choose samples and genes, and change values."""
