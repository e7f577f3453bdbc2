"""`prgf_plus`, this project's own method. docs/prgf_plus.md derives it."""
