"""The live controller as an OPC UA client, and a simulated plant to rehearse with."""

import importlib.util
import logging

if importlib.util.find_spec("asyncua") is None:
    raise ValueError('OPC UA needs the extra `opcua`: pip install "jaxrl-mpc[opcua]"')

# asyncua's debug messages quote whole requests, passwords included. `Service` reports its errors.
logging.getLogger("asyncua").setLevel(logging.CRITICAL)
