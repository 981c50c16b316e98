"""What proposes the driver's steps: `lm`, `bayes` and its prior, and their linear algebra."""
