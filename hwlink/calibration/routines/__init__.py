"""The measurements, one to a module. `calibration.Bench` runs them."""
