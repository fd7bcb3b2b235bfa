"""Where a script's figures and tables go."""

import argparse
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from agents.commands.options import folder_for
from competency.storage import atomic, write_text


def arguments(name: str, description: str | None, parser: argparse.ArgumentParser | None = None) -> argparse.Namespace:
    """Parse the command line; ``.out`` is an `Output` in an empty folder."""
    parser = parser or argparse.ArgumentParser()
    parser.description = description
    parser.add_argument("--out", type=Path, metavar="DIR", help="an empty folder; by default a new one under runs/")
    parsed = parser.parse_args()
    folder = folder_for(name, parsed.out)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        parser.error(f"{folder} is not an empty folder")
    parsed.out = Output(folder)
    return parsed


class Output:
    """A folder of figures, and a ``results.md`` of tables that are also printed."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._text = folder, ""

    def figure(self, name: str, figure: Figure) -> None:
        with atomic(self.folder / f"{name}.png") as partial:
            figure.savefig(partial, dpi=110)

    def table(self, title: str, headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        lines = [f"| {' | '.join(map(str, row))} |" for row in (headings, *rows)]
        text = "\n".join([f"## {title}", "", lines[0], "|" + "---|" * len(headings), *lines[1:], "", ""])
        print(text, end="", flush=True)
        self._text += text
        write_text(self.folder / "results.md", self._text)
