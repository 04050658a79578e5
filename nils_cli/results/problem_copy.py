"""problem.yaml, with a copy of the mesh files that it needs, so that the folder stands alone."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from nils_cli.spec.loading import Spec

PROBLEM = "problem.yaml"


def portable_problem(spec: Spec, sources: Iterable[Path]) -> tuple[str, dict[str, Path]]:
    """The problem's text, and the files that must lie beside it, by their new names."""
    if spec.mesh_file is None:
        return spec.to_yaml(), {}
    # Links are not followed: a mesh file finds its companions by the names beside it.
    main, *others = (Path(os.path.normpath(f.absolute())) for f in (spec.mesh_file, *sources))
    root = os.path.commonpath([file.parent for file in (main, *others)])
    names = {file: f"mesh/{file.relative_to(root).as_posix()}" for file in (main, *others)}
    return spec.to_yaml(mesh_file=names[main]), {name: file for file, name in names.items()}
