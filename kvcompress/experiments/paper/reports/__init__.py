"""The tables, figures and verdicts of E1 to E4, made from their rows alone."""
