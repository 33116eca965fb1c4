"""The part of the rehearsal method that needs the model."""
