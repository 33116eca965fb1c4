"""What compression needs from an engine, and the code that both hosts share."""
