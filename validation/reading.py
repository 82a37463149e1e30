"""The cost of `read_table` beside `pandas.read_csv`, on a plain file."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

_VISITS = 4
# VmHWM starts afresh in a new program. getrusage's peak would be inherited from the parent.
_MEASURE = """
import sys, time
import pandas, pysor

def peak():
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024

reader = {"read_table": pysor.read_table, "read_csv": pandas.read_csv}[sys.argv[1]]
memory, start = peak(), time.process_time()
reader(sys.argv[2])
print(time.process_time() - start, peak() - memory)
"""


def write_plain_file(path: Path, rows: int = 1_000_000) -> None:
    """Write a cohort of four visits a subject, with five columns of whole numbers or fractions and two of text."""
    rng = np.random.default_rng(0)
    subject = np.arange(rows) // _VISITS
    columns = {
        "id": subject + 1,
        "time": np.arange(rows) % _VISITS,
        "age": rng.normal(50, 10, rows).round(1)[subject],
        "x": rng.normal(size=rows).round(6),
        "y": rng.poisson(2, rows),
        "site": rng.choice(["North", "South", "East"], rows)[subject],
        "visit": rng.choice(["at home", "in clinic"], rows),
    }
    pd.DataFrame(columns).to_csv(path, index=False)


def reading_cost(reader: str, path: Path) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes that "read_table" or "read_csv" adds to a fresh process. Needs Linux."""
    done = subprocess.run([sys.executable, "-c", _MEASURE, reader, path], capture_output=True, text=True, check=True)
    seconds, megabytes = map(float, done.stdout.split())
    return seconds, megabytes
