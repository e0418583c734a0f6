"""What a GP is made of: its mean, its noise and its outputs."""
