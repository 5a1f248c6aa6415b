"""The `xiscan` script, and `python -m xiscan`, which job scripts use so as not to need PATH."""

import sys


def main() -> None:
    """Nothing is imported before this point, so that an early Ctrl-C gives no traceback either."""
    try:
        import xiscan.cli

        xiscan.cli.main()
    except KeyboardInterrupt:
        sys.stderr.write("Interrupted.\n")
        sys.exit(130)


if __name__ == "__main__":
    main()
