"""The data of a problem as they appear on a mesh: values, scales and singularities."""
