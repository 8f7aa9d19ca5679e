"""Checks KnapDB's answers against engines that share no code with it."""
