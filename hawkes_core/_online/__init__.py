"""One cascade as it grows: its running state, its refit and its forecast."""
