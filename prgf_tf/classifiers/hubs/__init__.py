"""Downloads models that are given by a name or an address.

`repositories.py` parses the names of models on Hugging Face, and `huggingface.py` fetches their
files. `tf_hub.py` resolves TF Hub handles, and `downloads.py` fetches and unpacks archives.
"""
