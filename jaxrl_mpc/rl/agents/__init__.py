"""Agents that act by an MPC."""
