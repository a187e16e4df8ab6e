"""A stand-alone simulator: a mass on a damped, hardening spring, let go from a stretch of one.

Usage: python spring.py INPUT, where INPUT has lines such as `stiffness = 9.0`. It writes history.csv.
"""

import sys
from pathlib import Path

DURATION = 4.0
RECORDS = 40
STEPS_A_RECORD = 50


def history(stiffness: float, damping: float, hardening: float) -> list[tuple[float, float]]:
    """Times and positions, by leapfrog steps of x'' = -stiffness x - damping x' - hardening x^3."""
    step = DURATION / RECORDS / STEPS_A_RECORD
    position = 1.0
    speed = 0.0
    records = []
    for record in range(1, RECORDS + 1):
        for _ in range(STEPS_A_RECORD):
            position += speed * step / 2
            pull = -stiffness * position - hardening * position**3
            speed += (pull - damping * speed) * step / (1 + damping * step / 2)
            position += speed * step / 2
        records.append((DURATION * record / RECORDS, position))
    return records


def main() -> None:
    """Make one run in the current folder."""
    lines = [line.partition("#")[0] for line in Path(sys.argv[1]).read_text().splitlines()]
    pairs = [line.split("=") for line in lines if line.strip()]
    records = history(**{name.strip(): float(value) for name, value in pairs})
    Path("history.csv").write_text("time,position\n" + "".join(f"{time},{position}\n" for time, position in records))


if __name__ == "__main__":
    main()
