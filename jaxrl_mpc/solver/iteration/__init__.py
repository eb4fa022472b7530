"""The warm loop and the interior-point search, which see a problem only as a `Program`."""
