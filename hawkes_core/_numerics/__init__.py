"""Compiling, and the numerical routines that know nothing of a particular model."""
