"""The paper's algorithms. They see a Crossbar, and never ask what is under it."""
