"""Methods that see the target's own gradient. Only an audit runs them."""
