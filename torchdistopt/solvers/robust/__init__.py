"""Preconditioned methods that stay exact on failing, directed and changing links."""
