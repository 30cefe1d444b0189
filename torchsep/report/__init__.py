"""One offline page on which to see and hear a separation."""
