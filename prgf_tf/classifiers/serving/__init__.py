"""Served models: TF Serving over REST and gRPC, and the Open Inference Protocol."""
