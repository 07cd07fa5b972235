"""The sections of the benchmark. Each has ``run(quick, trees)``, which returns Markdown."""
