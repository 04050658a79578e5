"""Choose the reader for a file, and turn whatever goes wrong in it into a refusal."""

from importlib import import_module
from pathlib import Path

from nils_cli.errors import InputError
from nils_cli.formats.messages import blaming
from nils_cli.formats.raw import RawMesh
from nils_cli.formats.readers.limits import check_file
from nils_cli.formats.selection import Selection

# Modules by name, so that a run imports only the libraries that its format needs.
_SUFFIXES = {
    "abaqus": (".inp",),
    "arrays": (".npz",),
    "dolfin": (".xml", ".xml.gz"),
    "exodus": (".e", ".exo", ".ex2", ".exii", ".g", ".gen"),
    "gmsh": (".msh", ".msh2", ".msh4", ".pos"),
    "medit": (".mesh",),
    "netgen": (".vol", ".vol.gz"),
    "triangle": (".node", ".ele"),
    "vtk_legacy": (".vtk",),
    "vtk_xml": (".vtu", ".pvtu", ".pvd", ".vti", ".vtr", ".vts"),
    "xdmf": (".xdmf", ".xmf"),
}


def read_raw(path: Path, selection: Selection | None) -> RawMesh:
    """The file's content; with a `selection`, the chosen field too."""
    with blaming(path):
        try:
            check_file(path)
            reader = import_module(f"{__package__}.{_reader_name(path)}")
            raw: RawMesh = reader.read(path, selection)
        except InputError:
            raise
        except PermissionError:
            raise InputError("there is no permission to read it, or a file it names.") from None
        except MemoryError:
            raise InputError("it is damaged, or too large for this machine's memory.") from None
        except Exception as error:  # Parsers and libraries each fail in their own way.
            raise InputError(
                f"it is damaged, cut short, or not in the format that its name suggests "
                f"({type(error).__name__}: {str(error)[:200]}). Export it again."
            ) from error
    raw.sources.insert(0, path)
    return raw


def _reader_name(path: Path) -> str:
    name = path.name.lower()
    reader = next((key for key, ends in _SUFFIXES.items() if name.endswith(ends)), "other")
    if path.suffix.startswith(".e-s"):  # MOOSE starts such a file whenever the mesh changes.
        return "exodus"
    if reader == "gmsh":
        with path.open("rb") as stream:
            start = stream.read(256).lstrip()
        if start[:1].isdigit():
            return "freefem"
        if start[:1] == b"(":
            return "other"
    return reader
