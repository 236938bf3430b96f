"""A Monte Carlo on IEEE 123: what a draw costs as an edit and as a file, and the memory of many.

python -m validation.edit_benchmark [--pairs 100] [--draws 1000]
"""

from __future__ import annotations

import argparse
import gc
import statistics
import tempfile
import time
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np
import psutil

import dss_opf
from validation.feeders import public_folder
from validation.measure import show

OPTIONS = {"control": "pv", "vmax": 1.06}
# The cheapest study that still loads a circuit to validate in, and so leaves time for many draws.
CHEAP = {**OPTIONS, "method": "local"}
SYSTEMS, WARM_UP = 3, 20
# Growth that is within the allocators' own swings.
MOST_GROWTH_MB = 5.0


def draws(feeder: dss_opf.Feeder) -> Iterator[list[str]]:
    """Commands that put PV systems of random sizes at random loads."""
    random, legs = np.random.default_rng(0), feeder.legs.query("connection == 'wye'")
    while True:
        sizes_kw = random.uniform(20, 100, SYSTEMS)
        places = legs.sample(SYSTEMS, random_state=random).itertuples()
        yield [
            f"New PVSystem.pv{number} bus1={leg.bus}.{leg.node1} phases=1 kv=2.4 pmpp={kw:.1f} "
            f"kva={1.1 * kw:.1f}"
            for number, (leg, kw) in enumerate(zip(places, sizes_kw, strict=True))
        ]


def cpu_s() -> float:
    """The processor time of this process and of the engine's, running or ended."""
    ours = psutil.Process()
    ended = ours.cpu_times()
    running = sum(sum(child.cpu_times()[:2]) for child in ours.children(recursive=True))
    return time.process_time() + running + ended.children_user + ended.children_system


def memory_mb() -> tuple[float, float]:
    """What this process holds now, and what the engine's does."""
    gc.collect()
    ours = psutil.Process()
    engine = sum(child.memory_info().rss for child in ours.children(recursive=True))
    return ours.memory_info().rss / 1e6, engine / 1e6


def compare(master: Path, pairs: int) -> bool:
    """Solve each draw both ways, which take turns to go first. Writing the file is not timed."""
    feeder = dss_opf.read(master)
    seconds: dict[str, list[float]] = {"edit": [], "file": []}
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "draw.dss")
        for number, commands in enumerate(islice(draws(feeder), pairs + 2)):
            file.write_text("\n".join([f'Redirect "{master}"', *commands]), encoding="utf-8")
            objectives = set()
            for way in sorted(seconds, reverse=bool(number % 2)):
                start = cpu_s()
                result = dss_opf.solve(
                    feeder.edited(commands) if way == "edit" else file, **OPTIONS
                )
                seconds[way].append(cpu_s() - start)
                objectives.add(result.objective)
            assert max(objectives) - min(objectives) < 1e-6, commands
    # The first two draws load libraries.
    edit_s, file_s = (np.array(each[2:]) for each in seconds.values())
    ratio = edit_s.sum() / file_s.sum()
    error = statistics.stdev(edit_s - file_s) / pairs**0.5 / file_s.mean()
    row = [
        f"{1000 * edit_s.mean():.0f}",
        f"{1000 * file_s.mean():.0f}",
        f"{ratio:.3f} ± {error:.3f}",
    ]
    show(f"CPU time of a draw, over {pairs}", ["Edit (ms)", "File (ms)", "Ratio"], [row])
    return bool(ratio <= 1)


def follow_memory(master: Path, count: int) -> bool:
    """Solve many draws, and keep none."""
    feeder, marks = dss_opf.read(master), {}
    for number, commands in enumerate(islice(draws(feeder), WARM_UP + count), 1 - WARM_UP):
        dss_opf.solve(feeder.edited(commands), **CHEAP)
        if number >= 0 and (number % max(count // 4, 1) == 0 or number == count):
            marks[number] = memory_mb()
    rows = [[f"{number:,}", *(f"{mb:.1f}" for mb in held)] for number, held in marks.items()]
    show(f"Memory after {WARM_UP} draws to warm up", ["Draws", "Python (MB)", "Engine (MB)"], rows)
    return sum(marks[count]) - sum(marks[0]) <= MOST_GROWTH_MB


def main() -> None:
    """Print both tables, and fail if an edit costs more or memory grows."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", type=int, default=100, help="draws to solve both ways")
    parser.add_argument("--draws", type=int, default=1000, help="draws to follow memory through")
    asked, master = parser.parse_args(), public_folder() / "123Bus/IEEE123Master.dss"
    cheap, steady = compare(master, asked.pairs), follow_memory(master, asked.draws)
    failures = ["An edit costs more than a file."] * (not cheap) + ["Memory grows."] * (not steady)
    raise SystemExit(" ".join(failures) or None)


if __name__ == "__main__":
    main()
