"""The results of the jobs, as text for a terminal."""
