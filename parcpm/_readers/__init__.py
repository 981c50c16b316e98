"""Text, workbooks, clocks and picture stacks. Bytes in, tables out; it knows no case."""
