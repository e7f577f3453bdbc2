"""TF Serving as a target, over REST and gRPC."""
