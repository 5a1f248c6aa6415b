"""The kernels that choose gene panels."""
