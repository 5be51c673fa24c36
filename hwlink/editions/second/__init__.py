"""What edition 2 does differently from the editions after it."""
