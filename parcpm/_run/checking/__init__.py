"""`parcpm check`: what was read, what a run will cost, and whether mesh and steps will do."""
