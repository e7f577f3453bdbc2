"""`prgf audit`: robust accuracy over a ladder of ε, as the worst case of several attacks."""
