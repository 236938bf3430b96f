"""What may move, what must hold and what is minimised."""
