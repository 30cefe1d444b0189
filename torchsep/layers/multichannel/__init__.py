"""More sources than channels (Arberet 2012)."""
