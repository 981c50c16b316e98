"""What an experiment measured: sensors, readings, films and their noise."""
