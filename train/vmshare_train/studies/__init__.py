"""The questions that end in a report: compare, benchmark, size, audit, ceiling, and the paper's figures."""
