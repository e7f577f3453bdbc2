"""One setup, one driver and one output folder, for attacks and audits alike."""
