"""What the residuals say: how correlated the noise is, and what the case has left out."""
