"""What the attacks on pixels and on patches share."""
