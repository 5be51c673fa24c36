"""The side that faces the chip: instructions, pulses and ADC words."""
