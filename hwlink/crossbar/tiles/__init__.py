"""A matrix of any size, cut into tiles that the board's arrays hold or take in turns."""
