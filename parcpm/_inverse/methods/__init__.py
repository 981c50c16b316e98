"""What proposes the driver's steps: `lm`, `published`, and `bayes` with its two priors."""
