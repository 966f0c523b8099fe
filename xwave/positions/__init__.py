"""Where pixels lie: on the sky by a WCS, on the ground by a CRS."""
