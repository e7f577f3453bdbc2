"""Why a result could be false. docs/checks.md has an entry for each check."""
