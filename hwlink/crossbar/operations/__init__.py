"""Updates, products, readout and writing of the matrix that one array holds."""
