"""The guards that keep a damaged file from taking all the memory or time."""

import stat
from pathlib import Path

from nils_cli.errors import InputError

MOST_BYTES = 16 << 30
"""Of one file, and of one array once it is unpacked."""


def check_size(byte_count: float) -> None:
    if not 0 <= byte_count <= MOST_BYTES:
        raise InputError(
            f"it claims {byte_count:,} bytes of data, and the limit is {MOST_BYTES >> 30} GiB. "
            "The file is damaged, or too large to be read."
        )


def check_file(path: Path) -> None:
    """Only ordinary files are opened: a pipe or a device might never end."""
    try:
        status = path.stat()
    except (FileNotFoundError, NotADirectoryError):
        raise InputError("there is no such file. Check the path.") from None
    if not stat.S_ISREG(status.st_mode):
        kind = "a folder" if stat.S_ISDIR(status.st_mode) else "a pipe or a device"
        raise InputError(f"it is {kind}. Name an ordinary file.")
    if status.st_size == 0:
        raise InputError("the file is empty. Export it again.")
    check_size(status.st_size)
