"""Pure tensor functions: no config, files, logging or host synchronisation."""
