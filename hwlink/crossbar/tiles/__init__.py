"""A matrix of any size, cut into tiles that the board's arrays hold or take in turns.

`products` brings the vectors to each tile in turn. `mapping` lays a tile on lines and turns it into
pulses, `tile` makes and decodes its jobs, and `checks` judges what comes back. Before the first
product, `trials` finds how an array takes tiles. `tolerance` and `updating` add what they name.
"""
