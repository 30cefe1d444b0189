"""From a recording of any length and rate, through a stack of layers, to its stems."""
