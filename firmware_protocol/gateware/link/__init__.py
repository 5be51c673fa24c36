"""The side that faces the host: bytes, frames and the exactly-once rule."""
