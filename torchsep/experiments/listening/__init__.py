"""The recipe of the classifier that tells `auto` what a recording is."""
