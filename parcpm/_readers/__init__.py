"""Data files as tables and pictures. Bytes in, arrays out; it knows no case."""
