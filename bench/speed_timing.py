"""Timing on a noisy machine: rivals take turns, and medians are compared."""

import gc
import statistics
import time

THREADS = 2


def medians(calls, repeats):
    """Seconds for each named call, after one untimed run of each."""
    seconds = {name: [] for name in calls}
    for _ in range(repeats + 1):
        for name, call in calls.items():
            gc.collect()
            start = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times[1:]) for name, times in seconds.items()}


def at_least(ratio, target):
    return [f"{ratio:.2f}×", f"≥ {target:g}×" + ("" if ratio >= target else " MISSED")]


def at_most(ratio, target):
    return [f"{ratio:.2f}×", f"≤ {target:g}×" + ("" if ratio <= target else " MISSED")]
