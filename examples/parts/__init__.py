"""The parts that the trainers share: their data, scores, pictures and command line."""
