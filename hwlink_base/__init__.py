"""What every hwlink package needs: errors, safe files, random streams, progress. Not public."""
