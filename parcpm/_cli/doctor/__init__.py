"""`parcpm doctor`: probes of the installation, and what they mean."""
