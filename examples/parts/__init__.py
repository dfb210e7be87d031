"""What the trainers are made of: their data, scores, pictures and command line."""
