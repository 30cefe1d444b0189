"""Kernels of the systems that Rapaport 2011 surveys in chapter 2, and that no other method uses."""
