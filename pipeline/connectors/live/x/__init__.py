"""X: finding posts by a query and polling them, within a daily budget."""
