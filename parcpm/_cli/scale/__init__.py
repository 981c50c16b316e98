"""`parcpm scale`: the plan of a scaling study, its runs and its report."""
