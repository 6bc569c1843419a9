"""What the tasks return. Results are data; ``outputs.py`` says how they are written and drawn."""
