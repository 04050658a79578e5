"""From a YAML problem file to a `Problem`."""
