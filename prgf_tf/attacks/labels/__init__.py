"""Methods that see the target's decisions alone. They may ask for no score."""
