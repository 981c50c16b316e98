"""`parcpm design`: where sensors should go."""
