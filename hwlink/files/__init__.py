"""Readers of videos and of genotypes."""

from hwlink.files.genotypes import Genotypes, read_genotypes
from hwlink.files.video import Video, read_video

__all__ = ["Genotypes", "Video", "read_genotypes", "read_video"]
