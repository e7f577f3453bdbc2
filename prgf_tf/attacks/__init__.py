"""One method a file. A method asks for evaluations and never touches a model."""
