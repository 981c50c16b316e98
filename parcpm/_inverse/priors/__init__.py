"""What is assumed of an unknown function where the readings say little."""
