"""Run-off triangles, and reading them from tables and files."""
