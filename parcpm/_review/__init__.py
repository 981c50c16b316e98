"""What is asked of an answer: is it fine enough, how sure is it, and what is left unexplained."""
