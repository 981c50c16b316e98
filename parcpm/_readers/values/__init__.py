"""What a piece of text or a number means: a reading, a time, a unit, or a fault."""
