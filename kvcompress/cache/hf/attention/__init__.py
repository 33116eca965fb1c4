"""A layer's call of its attention: intercepting it, checking it, and the forms that it takes."""
