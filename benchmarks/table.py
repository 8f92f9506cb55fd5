"""What every benchmark prints, and how the short ones are timed."""

import time


def row(work, ours, peer, figure, target, met):
    print(f"| {work} | {ours} | {peer} | {figure} | {target} | {'met' if met else 'MISSED'} |", flush=True)


def best_time(work, repeats):
    """The least CPU time of `repeats` calls, in seconds: what a busy machine adds is left out."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def duration(seconds):
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{seconds * scale:.3g} {unit}"
