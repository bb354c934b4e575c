"""The Markov chain: its scale, its moves and its iteration. It makes no choices."""
