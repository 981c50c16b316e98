"""Panels and steps: what a case states of them, what is chosen, and how both are refined."""
