"""All that leans on Numba's internals: decorators, the disk cache and vector instructions."""
