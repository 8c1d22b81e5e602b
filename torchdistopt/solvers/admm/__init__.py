"""Decentralized ADMM: the method, its penalty, and each agent's local problem."""
