"""Queries models on servers: TF Serving, Open Inference Protocol servers, Vertex AI and SageMaker.

Start at `served_models.py`, which wraps the `ServingClient` of `client.py` as a `Network`. The
client splits, paces and retries requests, and leaves their form to a `Transport` (`transport.py`)
that `protocols.py` chooses by the address.
"""
