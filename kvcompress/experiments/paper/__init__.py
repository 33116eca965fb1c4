"""The paper's experiments E1-E4, and what they share."""
