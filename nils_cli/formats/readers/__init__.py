"""One module per file format. Each reads a file, as it stands, into a `RawMesh`."""
