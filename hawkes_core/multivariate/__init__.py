"""Processes with several kinds of event, which excite one another."""
