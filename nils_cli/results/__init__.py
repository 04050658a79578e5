"""The output folder: history, summary, meshes, saved state, plots and report."""
