"""Readers that turn data files into tables and pictures. They know nothing of a case."""
