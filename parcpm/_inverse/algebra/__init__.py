"""Dense symmetric matrices that the ranks share: forming, solving, and their eigenvalues."""
