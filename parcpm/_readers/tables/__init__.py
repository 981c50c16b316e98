"""Tables: the block of data, the names of its columns, and the time of each row."""
