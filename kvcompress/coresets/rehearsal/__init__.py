"""The part of the rehearsal method that needs no model: ranking, sharing a budget, merging and refitting."""
