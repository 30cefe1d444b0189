"""Writing new sound in the form of the file that the old sound came from."""
