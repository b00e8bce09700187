"""Results to and from files, and joining the results of several jobs."""
