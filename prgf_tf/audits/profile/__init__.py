"""A profile: one model, audited against several threats."""
