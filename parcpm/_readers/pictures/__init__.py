"""Pictures and films, from one file or many."""
