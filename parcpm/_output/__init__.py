"""Result files, checkpoints and pictures."""
