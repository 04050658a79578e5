"""One validated run of a sweep, as the coordinating process knows it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from nils_cli.errors import InputError
from nils_cli.results.history import Figures, read_history
from nils_cli.results.identity import Identity
from nils_cli.results.summary import Summary, read_summary


@dataclass(frozen=True)
class Job:
    pickled_spec: bytes
    """Left packed, so that the coordinator need not load the numerical libraries."""
    name: str
    title: str | None
    identity: Identity
    columns: list[str]
    wants_report: bool
    problem_text: str
    mesh_files: dict[str, Path]
    """The files that `problem_text` expects beside it."""

    def results_in(self, folder: Path) -> tuple[Summary, list[Figures]] | None:
        """The summary and the history there, if they are this very job's."""
        with suppress(InputError, OSError, ValueError):
            if Identity.read(folder) == self.identity:
                return read_summary(folder), read_history(folder)
        return None
