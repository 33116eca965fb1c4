"""The paper's methods, which halve a head so that every query in a ball sees nearly the same output."""
