"""The client of the HTTP API, for `rmfnl.Client` and the command line. It loads neither numba nor a server."""
