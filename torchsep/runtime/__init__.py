"""What all work shares: errors, checked options, devices, threads, progress and the loop of a fit."""
