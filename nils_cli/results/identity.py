"""What a folder's run was computed from, so that only the same run is continued or reused."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nils_cli import __version__
from nils_cli.results.folder import PRIVATE

if TYPE_CHECKING:
    from nils_cli.mesh.simplex import Mesh

IDENTITY = f"{PRIVATE}/identity.json"
STATE = f"{PRIVATE}/state.npz"
_FREE_SECTIONS = ("title", "stop", "output")
"""These do not change what any level computes."""


@dataclass(frozen=True)
class Identity:
    version: str
    mesh_digest: str
    external_solver: bool
    settings: dict[str, Any]

    @staticmethod
    def of(resolved: dict[str, Any], first_mesh: Mesh, *, external_solver: bool) -> Identity:
        settings = json.loads(json.dumps(resolved, default=str))
        # The mesh counts by its content: the file may have moved, or changed where it lies.
        (settings.get("domain") or {}).pop("file", None)
        # Where regions overlap, the order of a map decides; as text, the terms keep that order.
        terms = settings.get("equation", {})
        settings["equation"] = {key: json.dumps(term) for key, term in terms.items()}
        return Identity(__version__, _digest(first_mesh), external_solver, settings)

    @staticmethod
    def read(folder: Path) -> Identity | None:
        try:
            return Identity(**json.loads((folder / IDENTITY).read_bytes()))
        except (OSError, ValueError, TypeError):
            return None

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    def obstacles_to_continuing(self, saved: Identity) -> list[str]:
        """The changes since `saved` that would give other levels."""
        changes = [
            key
            for key in _changed_keys(saved.settings, self.settings)
            if key.partition(".")[0] not in _FREE_SECTIONS
        ]
        if self.mesh_digest != saved.mesh_digest:
            changes.append("the mesh")
        if self.external_solver != saved.external_solver:
            changes.append("the use of --solver")
        return changes


def _changed_keys(old: Any, new: Any, path: str = "") -> list[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [path]
    return [
        changed
        for key in old | new
        for changed in _changed_keys(old.get(key), new.get(key), f"{path}.{key}".lstrip("."))
    ]


def _digest(mesh: Mesh) -> str:
    digest = hashlib.sha256()
    for array in (mesh.points, mesh.cells, mesh.origins):
        digest.update(array.ravel().data)
    for groups in (mesh.regions, mesh.boundary_parts):
        digest.update(repr([(g.name, g.number, len(g.members)) for g in groups]).encode())
        for group in groups:
            digest.update(group.members.astype("int64").data)
    return digest.hexdigest()
