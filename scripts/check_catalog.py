"""Check every row of catalog files against the file's own figures, beside SciPy's DOP853 at 1e-13."""

import argparse
import csv
import json
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cr3bp_env import Orbit, load_orbits
from scripts.output import arguments
from scripts.peers import dop853, dop853_monodromy


class Errors(NamedTuple):
    """One row's errors. Those of the stability index are relative."""

    closure: float
    peer_closure: float
    jacobi: float
    stability: float
    peer_stability: float
    stability_floor: float

    @property
    def as_good(self) -> bool:
        """Whether ours are within twice the peer's, or below what the row's own digits can show."""
        closes = self.closure <= max(2 * self.peer_closure, 1e-12)
        return closes and self.jacobi < 1e-12 and self.stability <= max(2 * self.peer_stability, self.stability_floor)


def listed_values(path: Path) -> list[tuple[float, float]]:
    """Return each row's Jacobi constant and stability index, as the file has them."""
    text = path.read_text()
    if path.suffix == ".json":
        document = json.loads(text)
        header, rows = document["fields"], document["data"]
    else:
        header, *rows = csv.reader(text.splitlines())
    i, j = (next(k for k, name in enumerate(header) if name.lower().startswith(key)) for key in ("jacobi", "stability"))
    return [(float(row[i]), float(row[j])) for row in rows]


def compare(orbit: Orbit, jacobi: float, stability: float) -> Errors:
    largest = np.abs(np.linalg.eigvals(dop853_monodromy(orbit.state, orbit.period, orbit.mu))).max()
    return Errors(
        closure=orbit.closure,
        peer_closure=np.abs(dop853(orbit.state, orbit.period, orbit.mu) - orbit.state).max(),
        jacobi=abs(orbit.jacobi - jacobi),
        stability=abs(orbit.stability / stability - 1),
        peer_stability=abs((largest + 1 / largest) / 2 / stability - 1),
        # Near 1 the index comes from a split double eigenvalue, and the catalog's is only good to about 1e-5.
        stability_floor=1e-5 if stability < 1.001 else 1e-9,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("files", nargs="+", type=Path)
    parsed, table = arguments("catalog", __doc__, parser), []
    for file in parsed.files:
        errors = [compare(orbit, *listed) for orbit, listed in zip(load_orbits(file), listed_values(file), strict=True)]
        worst = (f"{value:.1e}" for value in np.max(errors, axis=0)[:5])
        table.append([file.name, len(errors), sum(each.as_good for each in errors), *worst])
    headings = ["File", "Rows", "As good as DOP853", "Closure", "DOP853's", "Jacobi", "Stability", "DOP853's"]
    parsed.out.table("Largest errors", headings, table)
