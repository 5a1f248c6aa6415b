"""`python -m xiscan`, which job scripts use so as not to depend on PATH."""

from xiscan.cli import main

main()
