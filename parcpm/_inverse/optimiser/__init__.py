"""The Levenberg-Marquardt driver, and the steps that `lm`, `published` and `bayes` propose."""
