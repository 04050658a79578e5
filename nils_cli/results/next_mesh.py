"""What helps with the user's next mesh: this one bisected, and a size field for Gmsh."""

from nils_cli.adapt.assessment import suggested_sizes
from nils_cli.adapt.level import Level
from nils_cli.formats.gmsh_writer import write_gmsh, write_size_field
from nils_cli.mesh.bisection import refine
from nils_cli.results.folder import OutputFolder

REFINED_MESH = "refined.msh"
SIZE_FIELD = "sizes.pos"
NEXT_MESH_FILES = (REFINED_MESH, SIZE_FIELD)


def write_next_mesh(folder: OutputFolder, level: Level) -> None:
    with folder.staged(REFINED_MESH) as draft, draft.open("wb") as stream:
        write_gmsh(stream, refine(level.mesh, level.marked).mesh)
    with folder.staged(SIZE_FIELD) as draft, draft.open("wb") as stream:
        write_size_field(stream, level.mesh, suggested_sizes(level))
