"""Ready orientation maps, from any instrument or tool."""
