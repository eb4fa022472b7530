"""Agents whose policy is an MPC."""
