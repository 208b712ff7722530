"""Every measured figure in docs/. `python -m benchmarks --help` lists the parts."""
