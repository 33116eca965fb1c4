"""The first step of rehearsal: collecting queries, by replaying tokens and by shifting RoPE."""
