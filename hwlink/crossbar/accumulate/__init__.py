"""Adding up outer products, from which sketches are made.

`chunks` cuts the rows into chunks and judges each, `draining` runs one on the array, and `filling`
turns its rows into pulses. Before that, `trials` and `tolerance` choose the `plan`.
"""
