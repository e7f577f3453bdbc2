"""Carries out what the commands and the public functions do, from their options to their results.

A command and the function of the same name call the same workflow. Start with `api`, which has the
public functions, and then `attacking`, which is the simplest workflow. `auditing`, `training` and
`paper` hold the audit, the hardening, and the reproduction and ranking of the paper's methods. A
workflow never prints: it reports to an `observer`.
"""
