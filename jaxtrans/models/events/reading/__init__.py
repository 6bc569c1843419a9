"""From the model's variables to notes as musicians label them: edges, velocity, pedal and pitch."""
