"""The reader of traffic traces, which give each station's load over time."""
