"""The metadata is in pyproject.toml. This ships the top-level `models/` inside the package."""

from setuptools import find_packages, setup

setup(
    packages=[*find_packages(include=["prgf_tf", "prgf_tf.*"]), "prgf_tf.models"],
    package_dir={"prgf_tf.models": "models"},
    package_data={"": ["*.toml", "*.tsv", "*.csv", "templates/*.jinja", "*.pyi", "py.typed"]},
)
