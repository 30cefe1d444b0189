"""Trainers for the systems of Rapaport 2011's survey."""
