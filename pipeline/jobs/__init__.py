"""The application: a function for each job. The commands and the Python API call these."""
