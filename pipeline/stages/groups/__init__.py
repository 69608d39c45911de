"""The stage that finds accounts which repeatedly share the same things at the same time."""
