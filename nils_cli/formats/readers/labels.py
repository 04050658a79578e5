"""Recognise the cell data that holds region numbers, in formats that have no groups."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

LABEL_NAMES = (
    *("region", "regions", "gmsh:physical", "cellentityids", "attribute", "label", "labels"),
    *("material", "materials", "materialid", "materialids", "material_id", "mat_id"),
    *("subdomain", "subdomains", "subdomain_id", "cell_tags", "cell tags", "cell_markers"),
    *("name_to_read", "medit:ref", "netgen:index", "su2:tag", "nastran:ref", "objectid"),
)


def label_array_name(cell_data: Mapping[str, NDArray]) -> str | None:
    """The first array with a customary name that holds whole numbers, not all of them 0."""
    by_lower_case = {name.lower(): name for name in cell_data}
    for name in (by_lower_case[known] for known in LABEL_NAMES if known in by_lower_case):
        labels = cell_data[name]
        if labels.size == len(labels) and labels.any() and is_whole(labels):
            return name
    return None


def is_whole(numbers: NDArray) -> bool:
    return numbers.dtype.kind in "iu" or bool((numbers == np.rint(numbers)).all())
