"""Seeded statistical checks of xiscan against its paper and its own targets: `python -m verify`."""
