"""Run the checks, print each figure with its limits, and exit non-zero on a miss."""

from __future__ import annotations

import argparse
import sys
import time
import traceback
from collections.abc import Sequence
from pathlib import Path

from verify.manual import marker, with_table
from verify.registry import Check, all_checks
from verify.rows import Row
from xiscan.io.atomic import atomic_output

PAGE = Path(__file__).parents[1] / "docs" / "validation.md"
DEFAULT_SEED = 0


def main(arguments: Sequence[str] | None = None) -> int:
    checks = all_checks()
    options = _parse(arguments, checks)
    names = options.names or [name for name in checks if checks[name].quick or not options.quick]
    if options.list:
        _say(*(f"{name:<24}{checks[name].title}" for name in names))
        return 0

    failures: list[str] = []
    passed = 0
    for name in names:
        try:
            rows = _run(checks[name], options.seed, options.quick)
        except Exception as error:  # the other checks still have something to say
            traceback.print_exc()
            failures.append(f"{name}: stopped with {error!r}")
            continue
        passed += sum(row.judged and not row.missed for row in rows)
        failures += [f"{name}: {' '.join(_line(row).split())}" for row in rows if row.missed]
        if options.write:
            write_table(checks[name], rows)
    _say(f"{passed} figures within their limits, {len(failures)} failures", *failures)
    return 1 if failures else 0


def write_table(check: Check, rows: Sequence[Row]) -> None:
    """On the page that has the check's table; or else on the first, in a new section."""
    pages = {path: path.read_text(encoding="utf-8") for path in PAGE.parent.glob("validation*.md")}
    path = next((path for path in pages if marker(check) in pages[path]), PAGE)
    with atomic_output(path) as temporary:
        temporary.write_text(with_table(pages[path], check, rows), encoding="utf-8")


def _parse(arguments: Sequence[str] | None, checks: dict[str, Check]) -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m verify", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="CHECK", help="checks to run (default: all)")
    parser.add_argument("--list", action="store_true", help="name the checks, and run none")
    parser.add_argument("--quick", action="store_true", help="fewer cases and replicates")
    parser.add_argument("--seed", type=int, default=DEFAULT_SEED)
    parser.add_argument("--write", action="store_true", help="rewrite the manual's tables")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.names if name not in checks]:
        parser.error(f"no check is named {unknown[0]}; choose from {', '.join(checks)}")
    if options.seed < 0:
        parser.error("--seed must be 0 or more")
    if options.write and (options.quick or options.seed != DEFAULT_SEED):
        parser.error("the manual shows the full run at the default seed: use --write alone")
    return options


def _run(check: Check, seed: int, quick: bool) -> list[Row]:
    _say(f"{check.name}: {check.title}")
    started = time.process_time()
    rows = []
    for row in check.run(seed, quick):
        rows.append(row)
        _say(_line(row))
    if not any(row.judged for row in rows):
        raise ValueError("The check has no figure with limits, so it cannot fail.")
    _say(f"  {time.process_time() - started:.1f} s of CPU", "")
    return rows


def _line(row: Row) -> str:
    verdict = "MISS" if row.missed else "off" if row.falls_short else "ok" if row.judged else "-"
    line = f"  {verdict:<5}{row.case:<34} {row.measure:<24} {row.ours:>9{row.format}}"
    if row.reference:
        line += f"  against {row.reference:<9}"
    if row.judged:
        line += f"  limits [{row.low:.4g}, {row.high:.4g}]"
    return line


def _say(*lines: str) -> None:
    sys.stdout.write("".join(f"{line}\n" for line in lines))
    sys.stdout.flush()
