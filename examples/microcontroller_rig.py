"""An example rig: a 5x5 array behind a microcontroller that takes lines of text.

    export RIG_PORT=/dev/ttyACM0
    hwlink selftest --rig examples/microcontroller_rig.py:Microcontroller

"UP" or "DOWN" is followed by two hexadecimal masks for each slot: the rows that fire, and the
columns. It is answered by "OK". "READ" is answered by the ADC codes of all cells, row by row.
"""

import os

import numpy as np
import serial


class Microcontroller:
    shape = (5, 5)
    max_slots = 20

    def __init__(self):
        self.port = serial.serial_for_url(os.environ["RIG_PORT"], 115_200, timeout=2)

    def ask(self, command):
        self.port.reset_input_buffer()  # a late answer is not this command's
        self.port.write(f"{command}\n".encode())
        answer = self.port.readline()
        if not answer.endswith(b"\n"):
            raise TimeoutError(f"no whole answer to {command.split()[0]}")
        return answer.decode().strip()

    def pulse_trains(self, rows, columns, sign):
        bits = 1 << np.arange(5)
        masks = " ".join(f"{r:x} {c:x}" for r, c in zip(rows @ bits, columns @ bits, strict=True))
        answer = self.ask(f"{'UP' if sign > 0 else 'DOWN'} {masks}")
        if answer != "OK":
            raise RuntimeError(f"the board says {answer!r}")

    def read_all(self):
        return np.array(self.ask("READ").split(), float).reshape(self.shape)

    def pulse(self, row, column, count):
        for done in range(0, abs(count), self.max_slots):
            rows, columns = np.zeros((2, min(self.max_slots, abs(count) - done), 5), bool)
            rows[:, row] = columns[:, column] = True
            self.pulse_trains(rows, columns, np.sign(count))

    def read(self, row, column):
        return self.read_all()[row, column]

    def close(self):
        self.port.close()
