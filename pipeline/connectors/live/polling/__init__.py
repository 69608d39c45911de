"""Platforms that give only totals, and must be asked for them: what all of them share."""
