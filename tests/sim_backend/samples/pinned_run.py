"""Prints digests of a few runs. The tests run it here, and in other processes."""

import hashlib
import json
import sys

import numpy as np

from firmware_protocol.program import Product, Reset, Update, Wait
from hwlink_base.streams import Stream
from sim_backend import Emulator, load_profile, profile_names


def digest(name, engine="fast"):
    profile = load_profile(name).replace(arrays=[(70, 45)])
    emulator, stream, found = (
        Emulator(profile, 7, engine=engine),
        Stream(0, "pin"),
        hashlib.sha256(),
    )
    for slots, coding in ((63, "counted"), (31, "stochastic"), (15, "counted"), (63, "stochastic")):
        u, v = ((stream.dither((60, n)) % (2 * slots + 1)).astype("i1") - slots for n in (70, 45))
        program = [
            Reset(0, tag=slots % 7),
            Update(0, u, v, slots=slots, coding=coding, first_train=stream.word()),
            Product(0, v, 70),
            Wait(50_000_000),
            Product(0, u, 45, transposed=True),
        ]
        found.update(emulator.execute(program).astype("<i2").tobytes())
        found.update(np.asarray(emulator.true_weights(), "<f8").tobytes())
    return found.hexdigest()[:16]


if __name__ == "__main__":
    print(json.dumps({name: digest(name) for name in sys.argv[1:] or profile_names()}))
