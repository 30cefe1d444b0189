"""From names and overrides to checked layers."""
