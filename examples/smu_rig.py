"""An example rig: a source-meter behind a switch matrix, both driven by SCPI.

    export RIG_METER=GPIB::24::INSTR RIG_SWITCH=GPIB::7::INSTR
    hwlink selftest --rig examples/smu_rig.py:MeterAndSwitch

Check the voltages against your cells, and the commands against your instruments' manuals.
"""

import os

import pyvisa

UP_V, DOWN_V, READ_V = 1.2, -1.4, 0.1
PULSE_S, COMPLIANCE_A = 1e-3, 1e-3


class MeterAndSwitch:
    shape = (10, 10)

    def __init__(self):
        manager = pyvisa.ResourceManager()
        self.meter, self.switch = (
            manager.open_resource(os.environ[name], read_termination="\n", write_termination="\n")
            for name in ("RIG_METER", "RIG_SWITCH")
        )
        self.meter.timeout = 60_000  # ms: a long burst is answered only when it is over
        self.meter.query(f"*RST;:SENS:CURR:PROT {COMPLIANCE_A};:FORM:ELEM CURR;:OUTP ON;*OPC?")
        self.selected = None

    def select(self, row, column):
        if self.selected != (row, column):  # relays wear out too
            self.switch.query(f":ROUT:OPEN:ALL;:ROUT:CLOS (@{row + 1}!{column + 1});*OPC?")
            self.selected = (row, column)

    def pulse(self, row, column, count):
        self.select(row, column)
        volts = UP_V if count > 0 else DOWN_V
        train = f":SOUR:PULS:VOLT {volts};:SOUR:PULS:WIDT {PULSE_S};:TRIG:COUN {abs(count)}"
        error = self.meter.query(f"{train};:INIT;*WAI;:SYST:ERR?")
        if int(error.split(",")[0]):
            raise RuntimeError(f"the source-meter reports {error}")

    def read(self, row, column):
        self.select(row, column)
        amperes = self.meter.query(f":SOUR:VOLT {READ_V};:TRIG:COUN 1;:READ?;:SOUR:VOLT 0")
        return float(amperes) / READ_V  # siemens

    def close(self):
        with self.meter, self.switch:  # both are closed, whatever happens
            self.meter.query(":OUTP OFF;*OPC?")
            self.switch.query(":ROUT:OPEN:ALL;*OPC?")
