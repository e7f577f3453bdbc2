"""What the commands and the public functions do: attack, audit, harden, rank and reproduce."""
