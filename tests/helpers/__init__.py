"""Oracles and assertions that several test files share."""
