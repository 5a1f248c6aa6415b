"""Why one gene scored as it did. This module is light enough for --help, which lists its names."""

VIEWS = {
    "given": "as given",
    "centred": "class means removed",
    "standardised": "standardised within class",
}

# What the file holds: the base, what was added before the logarithm, and the way back.
LOGARITHMS = {
    "log2": (2.0, 0, "2^x"),
    "log2p1": (2.0, 1, "2^x − 1"),
    "log": (2.718281828459045, 0, "e^x"),
    "log1p": (2.718281828459045, 1, "e^x − 1"),
    "log10": (10.0, 0, "10^x"),
    "log10p1": (10.0, 1, "10^x − 1"),
}
