"""Speed, memory and traffic, beside other tools in the same run. docs/benchmarks.md has the figures."""
